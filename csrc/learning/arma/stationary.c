/* The stationary covariance of an ARMA process in companion form. */
#include "learning/arma/stationary.h"

#include "learning/arma/spectrum.h"

INLINE dual dual_in(const double *x, idx parts, idx i)
{
    return (dual){splat(x[i * parts]), splat(parts > 1 ? x[2 * i + 1] : 0)};
}

INLINE void write_dual(double *x, idx parts, idx i, dual a)
{
    x[i * parts] = LANE(a.value, 0);
    if (parts > 1) x[2 * i + 1] = LANE(a.slope, 0);
}

double arma_stationary_cov(idx n, idx parts, const double *ar, const double *shock, double *cov, double *work)
{
    vec *terms = (vec *)work, *gains = terms + 2 * n, *x = gains + 2 * n;
    EACH (j, n) put_dual(terms, 2, j, dual_in(ar, parts, j)), put_dual(gains, 2, j, dual_in(shock, parts, j));
    vec inflation = solve_spectrum(n, 2, n, terms, n, gains, x, x + 2 * (n + 1));
    if (isnan(LANE(inflation, 0))) {
        EACH (i, n * n * parts) cov[i] = NAN;
        return NAN;
    }
    /* P[i, j] - P[i + 1, j + 1] = ar[i] x[j + 1] + x[i + 1] ar[j] + g[i] g[j]. */
    double sizes = 0, cancelled = 1;
    for (idx i = n - 1; i >= 0; i--) {
        dual own = dual_at(terms, 2, i), gain = dual_at(gains, 2, i), next = dual_at(x, 2, i + 1);
        EACH (j, i + 1) {
            dual entry = dual_sum(dual_times(own, dual_at(x, 2, j + 1)), dual_times(next, dual_at(terms, 2, j)));
            entry = dual_sum(entry, dual_times(gain, dual_at(gains, 2, j)));
            if (i + 1 < n) entry = dual_sum(entry, dual_in(cov, parts, (i + 1) * n + j + 1));
            write_dual(cov, parts, i * n + j, entry), write_dual(cov, parts, j * n + i, entry);
        }
        sizes += 2 * fabs(ar[i * parts] * LANE(next.value, 0)) + shock[i * parts] * shock[i * parts];
        double variance = cov[(i * n + i) * parts];
        if (sizes > 0) cancelled = larger(cancelled, variance > 0 ? sizes / variance : INFINITY);
    }
    return LANE(inflation, 0) * cancelled;
}
