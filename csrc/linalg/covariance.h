/* Checks of the covariances that come with rows. They are those of a whole model's. */
#ifndef KA_COVARIANCE_H
#define KA_COVARIANCE_H

#include "linalg/matrix.h"

/* What rounding may have done to a correlation, and what counts as singular. */
#define CORRELATION_ROUNDING 1e-9
#define SINGULAR 1e-12

/* Whether `cov` (size, size) is symmetric, and every eigenvalue of its correlations exceeds `bound`. `work` has
 * size (size + 1) entries, and may be `cov` itself. */
bool correlations_exceed(idx size, const double *cov, double bound, double *work);

INLINE bool is_covariance(idx size, const double *cov, double *work)
{
    return correlations_exceed(size, cov, -CORRELATION_ROUNDING, work);
}

INLINE bool are_moments(idx n, const double *mean, const double *cov, double *work)
{
    double finite = 0;
    EACH (i, n) finite += 0 * mean[i] + 0 * cov[i * n + i];
    return finite == 0 && is_covariance(n, cov, work);
}

#endif
