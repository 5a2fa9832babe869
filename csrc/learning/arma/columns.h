/* One series of an ARIMA job as differenced, orthonormal columns, so that no level or collinearity costs digits. */
#ifndef KA_ARMA_COLUMNS_H
#define KA_ARMA_COLUMNS_H

#include "linalg/arena.h"
#include "private.h"

/* In order: a dummy for each gap, the flat regressors, the others, and last the data. */
typedef struct {
    idx steps, count;
    idx gaps, flats; /* `flats` counts the gaps too */
    idx seen;        /* the cells of the series */
    double *cells;   /* (steps, count) */
    double *mixing;  /* (count, count) upper triangular: the differences are cells @ mixing */
} arma_columns;

/* False if there is no memory or the series does not suit: it is constant, has many gaps, too few cells or one that is
 * not finite, or some column is nearly made of the others. */
bool arma_columns_open(arma_columns *c, arena *a, const ka_arima_job *job, idx index);

#endif
