/* The first d rows of one output, which determine d flat states δ and say nothing else.
 *
 * They see O δ, where row t of O is the flat part of c A^t. One factorisation of O serves every question, each of which
 * is two passes of O(n) a step: one to find what the flat states must make up, and one with that in place.
 *
 * ρ[t] = (r, u) is the gradient of the log-likelihood in step t's offsets, and Ω ρ[t] is its smoothed noise. */
#ifndef KA_OPENING_H
#define KA_OPENING_H

#include "filter/increments/invariant.h"

typedef struct {
    const invariant_model *model;
    mat lower, upper; /* (d, d) the rows of O, in this order, are (I + lower) upper */
    idx *order;
    double deviance; /* 2 log |det O| */
    mat work, adjoints;
    double *solution, *right_side;
} opening;

/* What moves a pass of means, besides the data. Each is optional. */
typedef struct {
    const series *source; /* its offsets and inputs */
    mat adjoints;         /* (steps, m) ρ */
} forcing;

/* False if the rows leave a flat state undetermined, or nearly so. */
bool flat_opening_open(opening *o, arena *a, const invariant_model *m);
/* joint (m) += b + B u + Ω ρ[t] */
void add_forcing(const opening *o, forcing f, idx t, double *joint);
/* Take x (n) from step 0 to step d, with the flat states that give these cells (d). `states` (d, n) is optional. */
void opening_forward(const opening *o, double *x, const double *cells, forcing f, mat states);
/* Take r (n) from the gradient in x[d] to that in x[0], and leave ρ in `adjoints` (d, m). */
void opening_backward(const opening *o, double *r, mat adjoints);
/* x (n) = P x, for the covariance that is predicted at step d */
void apply_opening_cov(const opening *o, double *x);

#endif
