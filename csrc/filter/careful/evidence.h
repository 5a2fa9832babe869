/* What some data say of a state x, as a step of their own.
 *
 * A belief that started from x = δ and never folded is Turin's operator for the data that it has seen: its flat part
 * is their likelihood of x, and the rest is the state after them, given x. Its equations serve as n cells. */
#ifndef KA_EVIDENCE_H
#define KA_EVIDENCE_H

#include "filter/careful/careful.h"

typedef struct {
    mat map_t, map_t_size, noise;
    mat unfree; /* (n, n) rows of residues that vanish on the likelihood's free directions */
    double *intercept, *y, *y_size, *zeros;
    double *amplitude, *terms; /* (n), (2 n) */
    idx *order;                /* (n) the equation of each cell */
} evidence;

void evidence_open(evidence *v, arena *a, idx n);

/* Given its first state exactly a filter may be unstable, as when a moving average is not invertible. The end of a
 * segment then depends on its start by huge terms that cancel. Returns a state that it magnifies by more than
 * `growth`, or -1. */
idx find_growth(const belief *segment, double growth);

/* After evidence_apply: whether its rounding matters, in a cell or, if it moved on, in the state. */
bool evidence_lost_digits(const evidence *v, const careful_path *c, const belief *b);

/* Condition `b` on the `likelihood` of its state. With `after`, the belief that the likelihood is part of, also move on
 * to the state after the data. `total` gets their deviance, apart from that which was summed beside the likelihood. */
void evidence_apply(evidence *v, careful_path *c, belief *b, const flat_part *likelihood, const belief *after,
                    bool linked, deviance *total);

#endif
