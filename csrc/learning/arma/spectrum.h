/* The autocovariances of an ARMA process, one in each lane.
 *
 * With a = 1 - ar(z) and * for z → 1/z, the spectrum is g g* / a a* = x / a + x* / a*, where x / a holds the
 * autocovariances. Euclid's algorithm solves a* x + a x* = g g* for x. In companion form, the first column of the
 * stationary covariance is then x + x[0] a.
 *
 * With `parts` 2 each number in an array is followed by its derivative. */
#ifndef KA_ARMA_SPECTRUM_H
#define KA_ARMA_SPECTRUM_H

#include "linalg/matrix.h"

typedef struct {
    vec value, slope;
} dual;

INLINE dual dual_of(double value) { return (dual){splat(value), splat(0)}; }
INLINE dual dual_sum(dual a, dual b) { return (dual){a.value + b.value, a.slope + b.slope}; }
INLINE dual dual_less(dual a, dual b) { return (dual){a.value - b.value, a.slope - b.slope}; }
INLINE dual dual_times(dual a, dual b) { return (dual){a.value * b.value, a.value * b.slope + a.slope * b.value}; }
INLINE dual dual_at(const vec *x, idx parts, idx i) { return (dual){x[i * parts], parts > 1 ? x[2 * i + 1] : splat(0)}; }
INLINE bool is_nothing(dual a) { return !(lane_bits(a.value != splat(0)) | lane_bits(a.slope != splat(0))); }

INLINE void put_dual(vec *x, idx parts, idx i, dual a)
{
    x[i * parts] = a.value;
    if (parts > 1) x[2 * i + 1] = a.slope;
}

/* v = (v - κ z^k v*) / (1 - κ²), for degree k. */
INLINE void step_down(idx k, idx parts, dual kappa, vec *v)
{
    if (is_nothing(kappa)) return;
    vec scale = splat(1) / ((splat(1) - kappa.value) * (splat(1) + kappa.value));
    dual by = {scale, splat(2) * kappa.value * kappa.slope * scale * scale};
    EACH (j, k / 2 + 1) {
        dual low = dual_at(v, parts, j), high = dual_at(v, parts, k - j);
        put_dual(v, parts, j, dual_times(by, dual_less(low, dual_times(kappa, high))));
        put_dual(v, parts, k - j, dual_times(by, dual_less(high, dual_times(kappa, low))));
    }
}

/* x (n + 1) from the p terms of `ar` and the first `shocks` of g, where n is no less than either. `work` has 2 (n + 1)
 * numbers. Returns the variance of the autoregression over its noise's, or NaN if it is not stable. */
INLINE vec solve_spectrum(idx n, idx parts, idx p, const vec *ar, idx shocks, const vec *g, vec *x, vec *work)
{
    vec *a = work, *s = a + (n + 1) * parts, inflation = splat(1);
    EACH (j, n + 1) {
        put_dual(a, parts, j, j && j <= p ? dual_less(dual_of(0), dual_at(ar, parts, j - 1)) : dual_of(j == 0));
        put_dual(s, parts, j, dual_of(0));
    }
    EACH (i, shocks) {
        dual own = dual_at(g, parts, i);
        EACH (j, is_nothing(own) ? 0 : shocks - i)
            put_dual(s, parts, j, dual_sum(dual_at(s, parts, j), dual_times(own, dual_at(g, parts, i + j))));
    }
    for (idx k = n; k > 0; k--) { /* s[k] z^k is a term of x, and a[k] stays behind as κ */
        dual kappa = dual_at(a, parts, k), top = dual_at(s, parts, k);
        inflation = pick(magnitude(kappa.value) < splat(1), inflation / (splat(1) - kappa.value * kappa.value), splat(NAN));
        for (idx j = most(0, k - p); j < k; j++)
            put_dual(s, parts, j, dual_less(dual_at(s, parts, j), dual_times(top, dual_at(a, parts, k - j))));
        put_dual(s, parts, 0, dual_less(dual_at(s, parts, 0), dual_times(top, kappa)));
        step_down(k, parts, kappa, a);
        put_dual(a, parts, k, kappa);
    }
    put_dual(x, parts, 0, dual_times(dual_of(0.5), dual_at(s, parts, 0)));
    for (idx k = 1; k <= n; k++) {
        put_dual(x, parts, k, dual_of(0));
        step_down(k, parts, dual_at(a, parts, k), x);
        put_dual(x, parts, k, dual_sum(dual_at(x, parts, k), dual_at(s, parts, k)));
    }
    return inflation;
}

#endif
