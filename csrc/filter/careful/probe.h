/* Where a state is known exactly, nothing corrects the rounding in its mean, and exact cells may magnify it step after
 * step. A probe shows that: a made-up rounding error, which each step moves as it does the real one. */
#ifndef KA_PROBE_H
#define KA_PROBE_H

#include "linalg/factor.h"

/* Whether an error matters beside a quantity's deviation, and beside the size that it has had. */
INLINE bool error_matters(double error, double std, double size) { return fabs(error) > 1e-7 * std + 1e-10 * size; }

typedef struct {
    double *error, *terms; /* (m) of the next state and the cells */
} probe;

/* From the state's `error` and `scale` (n), and the deviations `stds` (m) of the terms. */
INLINE void probe_begin(probe p, idx n, idx m, mat map_t, const double *error, const double *scale, const double *stds)
{
    MULTIPLY(.rows = 1, .cols = m, .depth = n, .out = one_row(p.error), .left = plain(one_row(error)), .right = map_t);
    copy_rows(1, m, one_row(p.terms), one_row(stds));
    EACH (k, n) add_magnitudes(m, p.terms, scale[k], row(map_t, k));
    EACH (j, m) {
        uint64_t bits;
        memcpy(&bits, p.error + j, sizeof bits);
        p.error[j] += ((bits >> 3 ^ (uint64_t)j) & 1 ? 0.5 : -0.5) * DBL_EPSILON * p.terms[j];
    }
}

/* The cell in column `col` has fixed a source with these `loadings` (m). */
INLINE void probe_condition(probe p, idx m, idx col, const double *loadings)
{
    add_scaled(m, p.error, -p.error[col] / loadings[col], loadings);
}

#endif
