/* The predicted covariance of the job's target, or its variances, as they would be with no gaps and no regressors. */
#ifndef KA_PREDICTION_H
#define KA_PREDICTION_H

#include "verbs/increments/increments.h"

typedef struct {
    idx q, size;      /* the target's entries, and those of its covariance or variances */
    double *cov;      /* (size) */
    double *twin_var; /* (q) the twin's variances, in the same units */
    double *start;    /* (q) the variances at step τ */
    double *floors;   /* (q) below which only the absolute error of a variance matters */
    double *target;   /* (q) room */
} prediction;

/* At step τ. */
bool prediction_open(prediction *f, increments *x);
/* On to the step after that of the gains. */
void prediction_step(prediction *f, const increments *x);
/* out (q) = the target at a state, but for the regressors' and the offsets' part */
void read_target(const increments *x, double *out, const double *state);
/* spread (size) += R */
void add_cell_noise_to(const prediction *f, const increments *x, double *spread);

/* Of all the rows, from the columns; and of those so far, at each step. */
bool report_by_increments(increments *x, prediction *f);
ka_reason filter_by_increments(increments *x, prediction *f);

/* sum (count) += scale a b, with b a single number unless `each` */
INLINE void add_products(idx count, double *sum, double scale, const double *a, const double *b, bool each)
{
    idx j = 0;
    for (; j + LANES <= count; j += LANES)
        store(sum + j, add_mul(load(sum + j), splat(scale) * load(a + j), each ? load(b + j) : splat(*b)));
    vec last = each ? load_some(b + j, count - j) : splat(*b);
    store_some(sum + j, count - j,
               add_mul(load_some(sum + j, count - j), splat(scale) * load_some(a + j, count - j), last));
}

/* spread += sign v v', or its diagonal */
INLINE void add_square(const prediction *f, double *spread, double sign, const double *v)
{
    if (f->size == f->q) add_products(f->q, spread, sign, v, v, true);
    else
        EACH (i, f->q) add_products(f->q, spread + i * f->q, sign, v, v + i, false);
}

INLINE idx diagonal_at(const prediction *f, idx j) { return f->size == f->q ? j : j * f->q + j; }

/* Whether variance j stands clear of this error. One that is rounding beside its floor becomes zero. */
INLINE bool accept_variance(const prediction *f, double *spread, idx j, double error)
{
    double variance = spread[diagonal_at(f, j)];
    if (RARELY(variance <= 16 * DBL_EPSILON / FLOOR_SHARE * f->floors[j])) spread[diagonal_at(f, j)] = 0;
    return error <= MOST_ERROR * larger(f->floors[j], variance) && variance < 1e300;
}

#endif
