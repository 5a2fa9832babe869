#include "linalg/covariance.h"

/* Cholesky's method, in the lower triangle. */
bool correlations_exceed(idx size, const double *cov, double bound, double *work)
{
    double *std = work + size * size;
    EACH (i, size) std[i] = sqrt(cov[i * size + i]);
    EACH (i, size) {
        double *own = work + i * size;
        EACH (j, i + 1) {
            double unit = std[i] * std[j], entry = cov[i * size + j];
            if (!(fabs(entry - cov[j * size + i]) <= 10 * CORRELATION_ROUNDING * unit) || (unit == 0 && entry != 0))
                return false;
            double rest = (unit > 0 ? entry / unit : 0) - (i == j ? bound : 0) - dot(j, own, work + j * size);
            if (i == j && !(rest > 0)) return false;
            own[j] = i == j ? sqrt(rest) : rest / work[j * size + j];
        }
    }
    return true;
}
