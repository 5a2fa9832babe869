#include "learning/arma/columns.h"

/* Each costs a column, so with more the ordinary filter is faster. */
enum { MOST_GAPS = 40 };
/* The least that is left of a column: of its size after differencing, and before. */
#define LEAST_INDEPENDENCE 1e-7
#define LEAST_VARIATION 1e-11

static void difference(const ka_arima_job *job, idx steps, const double *raw, double *out)
{
    EACH (lag, job->lags + 1)
        EACH (t, job->differences[lag] != 0 ? steps : 0) out[t] += job->differences[lag] * raw[t + job->lags - lag];
}

/* Column j of `all` (count, steps), against those before it. The second pass restores what the first rounded. */
static bool orthonormalise(arma_columns *c, double *all, idx j, double raw_size)
{
    double *own = all + j * c->steps, size = sqrt(dot(c->steps, own, own));
    EACH (pass, 2)
        EACH (i, j) {
            double share = dot(c->steps, all + i * c->steps, own);
            EACH (t, c->steps) own[t] -= share * all[i * c->steps + t];
            c->mixing[i * c->count + j] += share;
        }
    double left = c->mixing[j * c->count + j] = sqrt(dot(c->steps, own, own));
    EACH (t, c->steps) {
        own[t] /= left;
        c->cells[t * c->count + j] = own[t] + 1e-100; /* or a dummy's state would decay into the slow subnormals */
    }
    bool is_data = j == c->count - 1;
    return left > larger(1e-140, larger(is_data ? 0 : LEAST_INDEPENDENCE * size, LEAST_VARIATION * raw_size));
}

bool arma_columns_open(arma_columns *c, arena *a, const ka_arima_job *job, idx index)
{
    idx first = job->starts[index], end = job->starts[index + 1], gaps = 0, k = job->regressors;
    while (first < end && isnan(job->cells[first])) first++;
    while (first < end && isnan(job->cells[end - 1])) end--;
    const double *y = job->cells + first;
    const double *x = k ? job->weights + (job->weight_rows[index] + first - job->starts[index]) * k : NULL;
    idx rows = end - first;
    bool varies = false;
    EACH (t, rows) gaps += !!isnan(y[t]), varies |= y[t] < y[0] || y[t] > y[0];
    *c = (arma_columns){rows - job->lags, gaps + k + job->has_constant + 1, gaps, gaps + job->flats, rows - gaps};
    if (!varies || gaps > MOST_GAPS || c->steps < c->count) return false;
    c->cells = take_doubles(a, c->steps * c->count), c->mixing = take_doubles(a, c->count * c->count);
    double *all = take_doubles(a, c->steps * c->count), *raw = take_doubles(a, rows);
    if (a->failed) return false;
    for (idx j = 0, gap = 0; j < c->count; j++) {
        double *own = all + j * c->steps, raw_size = 0;
        if (j == gaps + k && job->has_constant) {
            EACH (t, c->steps) own[t] = 1;
        } else {
            if (j < gaps)
                while (!isnan(y[++gap])) {}
            EACH (t, rows) /* a gap repeats the row before it, for which its dummy makes up */
                raw[t] = j < gaps ? t == gap : isnan(y[t]) ? raw[t - 1] : j < gaps + k ? x[t * k + j - gaps] : y[t];
            difference(job, c->steps, raw, own);
            raw_size = sqrt(dot(rows, raw, raw));
        }
        if (!isfinite(raw_size) || !orthonormalise(c, all, j, raw_size)) return false;
    }
    return true;
}
