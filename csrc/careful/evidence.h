/* What some data say of a state x, as a step of their own.
 *
 * A belief that started from x = δ and never folded is Turin's operator for the data that it has seen: its flat part
 * is their likelihood of x, and the rest is the state after them, given x. Its equations serve as n cells. */
#ifndef KA_EVIDENCE_H
#define KA_EVIDENCE_H

#include "careful/careful.h"

typedef struct {
    mat across, across_size, noise;
    double *drift, *y, *y_size;
} evidence;

void evidence_open(evidence *v, arena *a, idx n);

/* Condition `b` on the `likelihood` of its state. With `after`, the belief that the likelihood is part of, also move on
 * to the state after the data. `total` gets their deviance, apart from that which was summed beside the likelihood. */
void evidence_apply(evidence *v, careful_path *c, belief *b, const flat_part *likelihood, const belief *after,
                    bool linked, deviance *total);

#endif
