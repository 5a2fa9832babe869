/* One step's matrices, in the form that every recursion reads.
 *
 * A step is a linear map from the state to m = n + p variables, the next state and then the cells:
 * (x⁺, y) = G x + intercept + noise, with G = [A; C] and the noise's covariance Ω = [[Q, S], [S', R]]. */
#ifndef KA_STAGE_H
#define KA_STAGE_H

#include "linalg/matrix.h"

typedef struct {
    mat map_t;         /* (n, m) G' */
    mat map;           /* (m, n) G */
    mat noise;         /* (m, m) Ω */
    double *noise_var; /* (m) its diagonal */
} stage;

INLINE idx stage_size(idx n, idx p) { return (2 * n + p + 1) * padded(n + p) + (n + p) * padded(n); }

INLINE stage stage_at(double *at, idx n, idx p)
{
    idx m = n + p, wide = padded(m);
    return (stage){{at, wide}, {at + (n + m + 1) * wide, padded(n)}, {at + n * wide, wide}, at + (n + m) * wide};
}

#endif
