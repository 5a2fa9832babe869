#ifndef KA_ARMA_SEASONS_H
#define KA_ARMA_SEASONS_H

#include "linalg/matrix.h"

/* Split a series with no gaps and at least two periods. `parts` is (2, steps): the season, and then the trend.
 * `work` has 3 (steps + 2 period) entries. */
void split_season(idx steps, idx period, const double *y, double *parts, double *work);

#endif
