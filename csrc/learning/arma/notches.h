/* Most of an ARMA model's local maxima are a smaller model times a pair of factors that nearly cancel, which puts a peak
 * or a notch into its spectrum. These are starts of that form. */
#ifndef KA_ARMA_NOTCHES_H
#define KA_ARMA_NOTCHES_H

#include "linalg/matrix.h"

/* How many more terms ar and ma have, how many starts there are, and how many of them are worth a climb. */
typedef struct {
    idx more[2], count, kept;
} notch_kind;

enum { NOTCH_KINDS = 3, MOST_NOTCHES = 48 };

INLINE notch_kind notch_kind_at(idx kind)
{
    static const notch_kind kinds[NOTCH_KINDS] = {{{1, 1}, 8, 2}, {{2, 1}, 8, 1}, {{2, 2}, MOST_NOTCHES, 3}};
    return kinds[kind];
}

/* The coordinates of ar or ma (`polynomial` 0 or 1), from those of the smaller model, which has `order` terms there. */
void notch_start(idx kind, idx number, idx polynomial, idx steps, idx order, const double *inner, double *out);

#endif
