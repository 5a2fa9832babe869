/* The components of a mixture that differ only in their means, one in each vector lane. */
#include "kinds/mixture/blend.h"

#include "base/density.h"

/* By Bayes' rule, from each component's own standardised errors. */
static void take_row(const ka_blend *b, idx t)
{
    EACH (cell, b->cells) {
        idx at = t * b->cells + cell;
        if (isnan(b->white[at])) continue;
        EACH_VECTOR (k, b->count) {
            vec error = splat(b->white[at]);
            EACH (i, b->rank)
                error =
                    add_mul(error, splat(b->effects[i * b->steps * b->cells + at]), load(b->shifts + i * b->count + k));
            store(b->log_weights + k, sub_mul(load(b->log_weights + k), splat(0.5) * error, error));
        }
    }
}

/* The weights, and under them the mean (r) and covariance (r, r) of the shifts. */
static void find_moments(const ka_blend *b, double *weights, double *mean, double *cov, double *spread)
{
    idx K = b->count, r = b->rank;
    vec tops = splat(-INFINITY), sum = splat(0);
    EACH_VECTOR (k, K) tops = pick(load(b->log_weights + k) > tops, load(b->log_weights + k), tops);
    double top = -INFINITY;
    UNROLLED (i, LANES) top = larger(top, LANE(tops, i));
    EACH_VECTOR (k, K) store(weights + k, exponential(load(b->log_weights + k) - splat(top))), sum += load(weights + k);
    scale_row(K, weights, 1 / sum_lanes(sum), weights);
    EACH (i, r) {
        mean[i] = dot(K, weights, b->shifts + i * K);
        double *own = spread + i * K, *weighed = spread + r * K;
        EACH_VECTOR (k, K) {
            store(own + k, load(b->shifts + i * K + k) - splat(mean[i]));
            store(weighed + k, load(own + k) * load(weights + k));
        }
        EACH (j, i + 1) cov[i * r + j] = cov[j * r + i] = dot(K, weighed, spread + j * K);
    }
}

/* mean += Φ μ, and cov += Φ Σ Φ' */
static void move_estimate(const ka_blend *b, idx t, const double *mean, const double *cov, double *through)
{
    idx r = b->rank, q = b->size, apart = b->steps * q;
    const double *reach = b->reach + t * q;
    EACH (x, q) {
        EACH (i, r) b->mean[t * q + x] += reach[i * apart + x] * mean[i];
        if (!b->cov && !b->var) continue;
        EACH (i, r) {
            through[i] = 0;
            EACH (j, r) through[i] += cov[i * r + j] * reach[j * apart + x];
        }
        for (idx y = b->cov ? 0 : x; y <= x; y++) {
            double added = 0;
            EACH (i, r) added += through[i] * reach[i * apart + y];
            if (b->var) b->var[t * q + x] += added;
            else b->cov[(t * q + y) * q + x] = b->cov[(t * q + x) * q + y] += added;
        }
    }
}

void blend_components(const ka_blend *b)
{
    idx K = b->count, r = b->rank;
    double *weights = b->work, *spread = weights + K, *mean = spread + (r + 1) * K, *cov = mean + r;
    EACH (t, b->steps) {
        if (!b->predicts) take_row(b, t);
        if ((b->mean || b->weights) && (b->cells || t == 0)) find_moments(b, weights, mean, cov, spread);
        if (b->weights) copy_exactly(K, b->weights + t * K, weights);
        if (b->mean) move_estimate(b, t, mean, cov, cov + r * r);
        if (b->predicts) take_row(b, t);
    }
}
