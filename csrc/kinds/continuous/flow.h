/* The exact transition and noise of dx = A x dt + dw, over steps of any length. */
#ifndef KA_FLOW_H
#define KA_FLOW_H

#include "linalg/simd.h"
#include "private.h"

ka_status flow_over(const ka_flow *flow, idx count, const double *lengths, double *transitions, double *covs);

#endif
