/* In companion form the error's variance F is P[0, 0], and A P e₀ = ar F + D. Under the stationary prior
 * P[t] - P[t+1] = L L' / F, and a step is
 *
 *     ρ = L[0] / F        D ← D - ρ shift(L)        L ← shift(L) - ρ D        F ← F - ρ L[0]
 *
 * The mean is the autoregression on the past plus m[0], where m ← shift(m) + D error / F. After t steps these vectors
 * have max(q, p - t) entries. */
#include "learning/arma/likelihood.h"

#include "base/density.h"
#include "learning/arma/spectrum.h"

/* As in parameters.py. */
#define INSIDE (1 - 1e-8)
/* L enters as its square, so below this it changes nothing. */
#define SETTLED 1e-9
/* Beyond this the likelihood is mostly rounding. */
#define MOST_INFLATION 1e11
enum { FIXED_LENGTH = 2 };

INLINE idx degree(const idx *orders, idx period, idx kind) { return orders[kind] + period * orders[kind + 2]; }
INLINE vec *vectors_from(arena *a, idx count) { return arena_take(a, count, sizeof(vec)); }

void arma_likelihood_open(arma_likelihood *l, arena *a, const ka_arima_job *job, const arma_columns *columns)
{
    const idx *orders = job->orders, count = columns->count;
    idx n = 2 + most(degree(orders, job->period, 0), degree(orders, job->period, 1));
    *l = (arma_likelihood){job, columns, {orders[0], orders[1], orders[2], orders[3]}};
    l->terms = vectors_from(a, 2 * n), l->gram = vectors_from(a, count * count);
    l->ar = vectors_from(a, n), l->shock = vectors_from(a, n), l->x = vectors_from(a, n),
    l->work = vectors_from(a, 2 * n);
    l->gains = vectors_from(a, n), l->increment = vectors_from(a, n);
    l->means = vectors_from(a, count * n), l->errors = vectors_from(a, count);
    l->lags = arena_take(a, n, sizeof(idx));
}

static const double *fixed_terms(const ka_arima_job *job, idx polynomial)
{
    const double *own = job->fixed;
    EACH (before, polynomial) own += job->orders[before];
    return own;
}

idx arma_free_terms(const ka_arima_job *job, idx polynomial)
{
    idx count = 0;
    EACH (j, job->orders[polynomial]) count += !!isnan(fixed_terms(job, polynomial)[j]);
    return count;
}

/* The coordinates of a polynomial that is all free give its partial autocorrelations. Otherwise they are the terms. */
static void find_terms(arma_likelihood *l, idx size, idx count, const double *points)
{
    vec *terms = l->terms;
    EACH (which, POLYNOMIALS) {
        const double *fixed = fixed_terms(l->job, which);
        const bool is_free = arma_free_terms(l->job, which) == l->job->orders[which];
        EACH (k, l->orders[which]) {
            terms[k] = splat(fixed[k]);
            if (!isnan(fixed[k])) continue;
            double own = 0;
            EACH (lane, LANES) {
                const double *at = points + least(lane, count - 1) * size;
                if (!lane || *at != *(points + least(lane - 1, count - 1) * size))
                    own = !is_free ? *at : INSIDE * (which % 2 ? sin(*at) : tanh(*at));
                LANE(terms[k], lane) = own;
            }
            points++;
            EACH (j, is_free ? (k + 1) / 2 : 0) {
                vec low = terms[j], high = terms[k - 1 - j];
                terms[j] = low - terms[k] * high, terms[k - 1 - j] = high - terms[k] * low;
            }
        }
        EACH (k, is_free && which % 2 ? l->orders[which] : 0) terms[k] = -terms[k];
        terms += l->orders[which];
    }
}

/* The terms after the 1 of (1 ± short(B)) (1 ± seasonal(B^period)), with that sign. */
static void multiply_out(const arma_likelihood *l, idx kind, vec *out)
{
    const idx *orders = l->orders, period = l->job->period;
    const vec *own = l->terms + kind * orders[0], *seasonal = l->terms + orders[0] + orders[1] + kind * orders[2];
    EACH (j, degree(orders, period, kind)) out[j] = j < orders[kind] ? own[j] : splat(0);
    EACH (k, orders[kind + 2]) {
        vec *at = out + (k + 1) * period, weight = kind ? seasonal[k] : -seasonal[k];
        at[-1] += seasonal[k];
        EACH (j, orders[kind]) at[j] = add_mul(at[j], weight, own[j]);
    }
}

/* Returns F, or NaN where there is no stationary distribution. */
static vec start_filter(arma_likelihood *l, idx p, idx q)
{
    idx n = most(p, q + 1);
    multiply_out(l, 0, l->ar), multiply_out(l, 1, l->shock + 1);
    l->shock[0] = splat(1);
    l->inflation = solve_spectrum(n, 1, p, l->ar, q + 1, l->shock, l->x, l->work);
    const vec variance = splat(2) * l->x[0];
    EACH (i, n) {
        vec ar = i < p ? l->ar[i] : splat(0);
        l->gains[i] = i + 1 < n ? sub_mul(l->x[i + 1], ar, l->x[0]) : splat(0);
        l->increment[i] = add_mul(l->gains[i], ar, variance);
    }
    l->inflation = pick(variance > l->inflation, variance, l->inflation);
    return pick(l->inflation < splat(MOST_INFLATION), variance, splat(NAN));
}

INLINE vec logarithms(vec v)
{
    UNROLLED (lane, LANES) LANE(v, lane) = log(LANE(v, lane));
    return v;
}

/* The filter between steps. */
typedef struct {
    idx step, lags;
    vec variance, product, logs; /* F, and Σ log F = logs + log(product) */
    bool settled;
} whitening;

/* Go on to step `end`. After p steps the vectors' length is `fixed` at q, and short ones stay in registers. */
INLINE void whiten_until(arma_likelihood *l, whitening *now, idx end, idx p, idx q, const idx count, const bool fixed)
{
    whitening w = *now;
    vec own_gains[FIXED_LENGTH + 1], own_increment[FIXED_LENGTH + 1], own_means[FIXED_LENGTH + 1];
    vec *restrict D = fixed ? own_gains : l->gains, *restrict L = fixed ? own_increment : l->increment;
    vec *restrict means = fixed ? own_means : l->means, *restrict gram = l->gram;
    vec precision = splat(1) / w.variance, squares = gram[0];
    const vec *ar = l->ar;
    const idx n = most(p, q + 1), *lags = l->lags;
    EACH (i, fixed ? q + 1 : 0) D[i] = l->gains[i], L[i] = l->increment[i], means[i] = l->means[i];
    for (idx t = w.step; t < end; t++) {
        const double *cells = l->columns->cells + t * count;
        const idx length = fixed ? q : most(q, p - 1 - t);
        if (!fixed) w.lags += lags[w.lags] == t;
        EACH (c, count) {
            vec error = splat(cells[c]), *m = means + c * n;
            EACH (j, w.lags) error = sub_mul(error, ar[lags[j] - 1], splat(cells[c - lags[j] * count]));
            error -= m[0];
            const vec weight = error * precision;
            if (count == 1) squares = add_mul(squares, weight, error);
            else l->errors[c] = error;
            EACH (j, count == 1 ? 0 : c + 1) gram[c * count + j] = add_mul(gram[c * count + j], weight, l->errors[j]);
            EACH (i, length) m[i] = add_mul(m[i + 1], D[i], weight);
            m[length] = splat(0);
        }
        w.product *= w.variance;
        if ((t & 15) == 15 && RARELY(lane_bits(w.product > splat(1e100))))
            w.logs += logarithms(w.product), w.product = splat(1);
        if (w.settled) continue;
        const vec rho = L[0] * precision;
        w.variance = sub_mul(w.variance, rho, L[0]), precision = splat(1) / w.variance;
        EACH (i, length) {
            const vec gain = D[i], next = L[i + 1];
            D[i] = sub_mul(gain, rho, next), L[i] = sub_mul(next, rho, gain);
        }
        L[length] = splat(0);
        w.settled = (t & 7) == 7 && t >= p;
        EACH (i, w.settled ? length : 0) w.settled &= !lane_bits(magnitude(L[i]) > splat(SETTLED));
    }
    if (count == 1) gram[0] = squares;
    w.step = end, *now = w;
}

/* Sum the products of the columns' standardised errors in `gram`. Returns Σ log F. */
static vec whiten(arma_likelihood *l, idx p, idx q)
{
    const idx count = l->columns->count, steps = l->columns->steps;
    whitening w = {0, 0, start_filter(l, p, q), splat(1), splat(0)};
    idx *lag = l->lags;
    EACH (j, p)
        if (lane_bits(l->ar[j] != splat(0))) *lag++ = j + 1;
    *lag = -1;
    EACH (i, count * most(p, q + 1)) l->means[i] = splat(0);
    EACH (i, count * count) l->gram[i] = splat(0);
    if (count > 1) whiten_until(l, &w, steps, p, q, count, false);
    else whiten_until(l, &w, q > FIXED_LENGTH ? steps : least(steps, p + 1), p, q, 1, false);
    if (w.step < steps && q == 0) whiten_until(l, &w, steps, p, 0, 1, true);
    if (w.step < steps && q == 1) whiten_until(l, &w, steps, p, 1, 1, true);
    if (w.step < steps && q == 2) whiten_until(l, &w, steps, p, 2, 1, true);
    return w.logs + logarithms(w.product);
}

static void eliminate(idx count, vec *gram)
{
    EACH (i, count)
        EACH (j, i + 1) {
            vec own = gram[i * count + j];
            EACH (k, j) own = sub_mul(own, gram[i * count + k] * gram[k * count + k], gram[j * count + k]);
            gram[i * count + j] = j < i ? own / gram[j * count + j] : own;
        }
}

/* The logarithm of the whitened square of what is new in column j. */
INLINE vec log_pivot(const arma_likelihood *l, idx j)
{
    const idx at = j * (l->columns->count + 1);
    return logarithms(l->gram[at]) + splat(2 * log(l->columns->mixing[at]));
}

INLINE double freedom(const arma_columns *c) { return (double)(c->steps - c->flats); }

void arma_loglikes(arma_likelihood *l, idx size, idx count, const double *points, double *loglikes)
{
    const arma_columns *c = l->columns;
    const idx p = degree(l->orders, l->job->period, 0), q = degree(l->orders, l->job->period, 1);
    EACH_VECTOR (first, count) {
        find_terms(l, size, count - first, points + first * size);
        vec total = whiten(l, p, q);
        eliminate(c->count, l->gram);
        EACH (j, c->flats) total += log_pivot(l, j);
        total += splat(freedom(c)) * (log_pivot(l, c->count - 1) + splat(1 - log(freedom(c))));
        total = splat(-0.5) * (total + splat((double)c->seen * LOG_2PI));
        store_some(loglikes + first, least(LANES, count - first),
                   pick(magnitude(total) < splat(INFINITY), total, splat(-INFINITY)));
    }
}

double arma_estimates(const arma_likelihood *l, double *out)
{
    const arma_columns *c = l->columns;
    const idx count = c->count, last = count - 1;
    EACH (k, l->orders[0] + l->orders[1] + l->orders[2] + l->orders[3]) *out++ = LANE(l->terms[k], 0);
    const idx first = c->gaps;
    const double scale = c->mixing[count * count - 1];
    for (idx i = last - 1; i >= first; i--) { /* the coefficients of the orthonormal columns */
        out[i - first] = LANE(l->gram[last * count + i], 0);
        for (idx j = i + 1; j < last; j++) out[i - first] -= LANE(l->gram[j * count + i], 0) * out[j - first];
    }
    for (idx i = last - 1; i >= first; i--) {
        double own = scale * out[i - first] + c->mixing[i * count + last];
        for (idx j = i + 1; j < last; j++) own -= c->mixing[i * count + j] * out[j - first];
        out[i - first] = own / c->mixing[i * count + i];
    }
    const double variance = out[last - first] = LANE(l->gram[count * count - 1], 0) * scale * scale / freedom(c);
    double gain = 0;
    for (idx j = c->gaps; j < c->flats; j++) {
        vec own = log_pivot(l, j);
        gain += (LANE(own, 0) - log(variance)) / 2;
    }
    return gain;
}

void arma_err(arma_likelihood *l, idx j, double size)
{
    const idx count = l->columns->count, last = count - 1;
    const double squares = LANE(l->gram[last * count + last], 0), variance = squares / freedom(l->columns);
    l->gram[last * count + j] +=
        splat(size * sqrt(j < last ? variance / LANE(l->gram[j * count + j], 0) : 2 * variance * squares));
}
