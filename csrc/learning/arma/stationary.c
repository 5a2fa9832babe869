/* The stationary covariance of an ARMA process in companion form.
 *
 * With a = 1 - ar(z) and * for z → 1/z, the spectrum is g g* / a a* = x / a + x* / a*, where x / a holds the
 * autocovariances. Euclid's algorithm solves a* x + a x* = g g* for x, and P's first column is x + x[0] a. */
#include "learning/arma/stationary.h"

typedef struct {
    double value, slope;
} dual;

INLINE dual dual_sum(dual a, dual b) { return (dual){a.value + b.value, a.slope + b.slope}; }
INLINE dual dual_less(dual a, dual b) { return (dual){a.value - b.value, a.slope - b.slope}; }
INLINE dual dual_times(dual a, dual b) { return (dual){a.value * b.value, a.value * b.slope + a.slope * b.value}; }
INLINE dual dual_at(const double *x, idx parts, idx i) { return (dual){x[i * parts], parts > 1 ? x[2 * i + 1] : 0}; }

INLINE void put_dual(double *x, idx parts, idx i, dual a)
{
    x[i * parts] = a.value;
    if (parts > 1) x[2 * i + 1] = a.slope;
}

/* v = (v - κ z^k v*) / (1 - κ²), for degree k. */
static void step_down(idx k, dual kappa, dual *v)
{
    if (kappa.value == 0 && kappa.slope == 0) return;
    double scale = 1 / ((1 - kappa.value) * (1 + kappa.value));
    dual by = {scale, 2 * kappa.value * kappa.slope * scale * scale};
    EACH (j, k / 2 + 1) {
        dual low = v[j], high = v[k - j];
        v[j] = dual_times(by, dual_less(low, dual_times(kappa, high)));
        v[k - j] = dual_times(by, dual_less(high, dual_times(kappa, low)));
    }
}

/* Spends a and s. Returns the variance of the autoregression over its noise's. */
static double solve_symmetric(idx n, dual *a, dual *s, dual *x)
{
    double inflation = 1;
    for (idx k = n; k > 0; k--) { /* s[k] z^k is a term of x, and a[k] stays behind as κ */
        dual kappa = a[k];
        if (!(fabs(kappa.value) < 1)) return NAN;
        inflation /= 1 - kappa.value * kappa.value;
        EACH (j, k) s[j] = dual_less(s[j], dual_times(s[k], a[k - j]));
        s[0] = dual_less(s[0], dual_times(s[k], kappa));
        step_down(k, kappa, a);
        a[k] = kappa;
    }
    x[0] = (dual){s[0].value / 2, s[0].slope / 2};
    for (idx k = 1; k <= n; k++) {
        x[k] = (dual){0};
        step_down(k, a[k], x);
        x[k] = dual_sum(x[k], s[k]);
    }
    return inflation;
}

double arma_stationary_cov(idx n, idx parts, const double *ar, const double *shock, double *cov, double *work)
{
    dual *a = (dual *)work, *s = a + n + 1, *x = s + n + 1;
    a[0] = (dual){1};
    EACH (j, n + 1) {
        if (j) a[j] = dual_less((dual){0}, dual_at(ar, parts, j - 1));
        s[j] = (dual){0};
        EACH (i, n - j) s[j] = dual_sum(s[j], dual_times(dual_at(shock, parts, i), dual_at(shock, parts, i + j)));
    }
    const double inflation = solve_symmetric(n, a, s, x);
    if (isnan(inflation)) {
        EACH (i, n * n * parts) cov[i] = NAN;
        return NAN;
    }
    /* P[i, j] - P[i + 1, j + 1] = ar[i] x[j + 1] + x[i + 1] ar[j] + g[i] g[j]. */
    double terms = 0, cancelled = 1;
    for (idx i = n - 1; i >= 0; i--) {
        dual own = dual_at(ar, parts, i), gain = dual_at(shock, parts, i);
        EACH (j, i + 1) {
            dual entry = dual_sum(dual_times(own, x[j + 1]), dual_times(x[i + 1], dual_at(ar, parts, j)));
            entry = dual_sum(entry, dual_times(gain, dual_at(shock, parts, j)));
            if (i + 1 < n) entry = dual_sum(entry, dual_at(cov, parts, (i + 1) * n + j + 1));
            put_dual(cov, parts, i * n + j, entry), put_dual(cov, parts, j * n + i, entry);
        }
        terms += 2 * fabs(own.value * x[i + 1].value) + gain.value * gain.value;
        double variance = cov[(i * n + i) * parts];
        if (terms > 0) cancelled = larger(cancelled, variance > 0 ? terms / variance : INFINITY);
    }
    return inflation * cancelled;
}
