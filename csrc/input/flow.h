/* The exact transition and noise of dx = A x dt + dw, over steps of any length. */
#ifndef KA_FLOW_H
#define KA_FLOW_H

#include "linalg/transfer.h"
#include "private.h"

/* The doubles that the series of a flow of n states may need. */
idx flow_room(idx n);
/* Find the series in `room`, from A and Cov(dw) / dt. `rate` is a norm of A in any units of the states, or 0. */
ka_flow flow_open(idx n, const double *drift, const double *intensity, double rate, double *room);

INLINE idx flow_work_size(const ka_flow *flow) { return flow->states * (4 * flow->states + 1); }

/* Φ and W (count, n, n) over lengths (count), with a step in each lane. A flow with n + 1 states has a constant 1 for
 * its last, and fills `offsets` (count, n) too. What overflows is not finite. `covs` may be NULL. */
void flow_lanes(const ka_flow *flow, idx n, idx count, const vec *lengths, vec *transitions, vec *covs, vec *offsets,
                vec *work);

/* The same with no lanes. */
ka_status flow_over(const ka_flow *flow, idx n, idx count, const double *lengths, double *transitions, double *covs,
                    double *offsets);

#endif
