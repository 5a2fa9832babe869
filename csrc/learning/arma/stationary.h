#ifndef KA_ARMA_STATIONARY_H
#define KA_ARMA_STATIONARY_H

#include "linalg/matrix.h"

/* P = A P A' + g g' in O(n²), where A has `ar` (n) as its first column and then a shift. With `parts` 2 each number is
 * followed by its derivative. `work` has 80 (n + 1) entries. Returns about how many times rounding may have grown, in
 * units of P's own deviations; and NaN, as all of P is then, if A is not stable. */
double arma_stationary_cov(idx n, idx parts, const double *ar, const double *shock, double *cov, double *work);

#endif
