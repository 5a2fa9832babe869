/* The exact likelihood of a regression with ARMA errors, at its best scale and coefficients, for a point in each lane.
 */
#ifndef KA_ARMA_LIKELIHOOD_H
#define KA_ARMA_LIKELIHOOD_H

#include "learning/arma/columns.h"

/* ar, ma, seasonal_ar and seasonal_ma. The odd ones are moving averages. */
enum { POLYNOMIALS = 4 };

typedef struct {
    const ka_arima_job *job;
    const arma_columns *columns;
    idx orders[POLYNOMIALS]; /* the job's, or lower ones */
    /* Of the last points. */
    vec *terms;                 /* the polynomials', end to end */
    vec *gram;                  /* (count, count) L D L' of the whitened columns' products, with D on the diagonal */
    vec inflation;              /* how many times rounding may have grown */
    vec *ar, *shock, *x, *work; /* the polynomials multiplied out; see spectrum.h */
    vec *gains, *increment, *means, *errors;
    idx *lags; /* those at which `ar` may not be zero */
} arma_likelihood;

void arma_likelihood_open(arma_likelihood *l, arena *a, const ka_arima_job *job, const arma_columns *columns);
/* How many of a polynomial's terms are learned, at the job's order. */
idx arma_free_terms(const ka_arima_job *job, idx polynomial);
/* For `count` points (count, size) in the search's coordinates. -inf where there is no likelihood. */
void arma_loglikes(arma_likelihood *l, idx size, idx count, const double *points, double *loglikes);
/* After one point: write its terms, coefficients and variance. Returns what the log-likelihood gains if the flat
 * regressors take their best values. */
double arma_estimates(const arma_likelihood *l, double *out);
/* Move the estimates by one of their independent errors at that point: that of column j, or of the variance if it is
 * the last. */
void arma_err(arma_likelihood *l, idx j, double size);

#endif
