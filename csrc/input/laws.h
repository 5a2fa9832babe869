/* The log densities of cells that are not Gaussian, given their signals, with a cell in each lane. See ka_law. */
#ifndef KA_LAWS_H
#define KA_LAWS_H

#include "base/density.h"
#include "private.h"

typedef struct {
    vec y, size, shape;
} lane_cells;

/* Of the log density in the signal; the weight is minus the curvature. */
typedef struct {
    vec slope, weight;
} bend;

INLINE vec at_least(vec v, vec bound) { return pick(v > bound, v, bound); }
INLINE vec at_most(vec v, vec bound) { return pick(v < bound, v, bound); }
INLINE vec bounded_exp(vec x) { return exponential(at_least(at_most(x, splat(300)), splat(-300))); }

/* log(ratio), where ratio - 1 is known better than by subtracting */
INLINE vec log_near_one(vec ratio, vec excess)
{
    const vec rest = pick(magnitude(excess) < splat(0.5), excess - (ratio - splat(1)), splat(0));
    const vec series = excess * sub_mul(splat(1), excess, sub_mul(splat(0.5), excess, splat(1.0 / 3)));
    const vec whole = logarithm(at_most(at_least(ratio, splat(1e-290)), splat(1e290))) + rest * (splat(2) - ratio);
    return pick(magnitude(excess) < splat(1e-6), series, whole);
}

/* x log(x / mean) + mean - x, with `excess` = mean - x */
INLINE vec divergence(vec x, vec mean, vec excess)
{
    const vec per_x = splat(1) / pick(x > splat(0), x, splat(1));
    return sub_mul(excess, x, log_near_one(mean * per_x, excess * per_x));
}

/* So small a dispersion is Poisson's law to the last digit. */
#define LEAST_DISPERSION 1e-30

/* The part of the log density that depends on the signal. It is at most 0, and has no terms that cancel (Loader, 2000).
 * A negative binomial is a binomial with 1 / shape failures. */
INLINE vec misfit(ka_law law, lane_cells c, vec signal)
{
    if (law == KA_STUDENT) {
        const vec square = (c.y - signal) * (c.y - signal) / (c.shape * c.size);
        return (c.shape + splat(1)) * splat(-0.5) * log_near_one(splat(1) + square, square);
    }
    vec odds = bounded_exp(signal);
    if (law == KA_POISSON) return -divergence(c.y, c.size * odds, c.size * odds - c.y);
    const vec dispersion = at_least(c.shape, splat(LEAST_DISPERSION));
    const vec failures = law == KA_BINOMIAL ? c.size - c.y : splat(1) / dispersion;
    if (law == KA_NEGATIVE_BINOMIAL) odds *= c.size * dispersion;
    const vec share = splat(1) / (splat(1) + odds), lost = (c.y + failures) * share;
    const vec excess = (failures * odds - c.y) * share;
    return -divergence(c.y, lost * odds, excess) - divergence(failures, lost, -excess);
}

/* x log x - x - log x!, which is small */
static inline double stirling_rest(double x)
{
    if (x == 0 || x == 1) return -x;
    if (x < 16) return x * log(x) - x - log(tgamma(x + 1));
    const double q = 1 / (x * x);
    return -(LOG_2PI + log(x)) / 2 - (1.0 / 12 - q * (1.0 / 360 - q * (1.0 / 1260 - q * (1.0 / 1680 - q / 1188)))) / x;
}

/* The rest of one cell's log density. */
static inline double log_constant(ka_law law, double y, double size, double shape)
{
    if (law == KA_STUDENT)
        return (shape - 1) / 2 * log1p(1 / shape) - 0.5 + stirling_rest(shape / 2) - stirling_rest((shape + 1) / 2) -
               (LOG_2PI + log(size)) / 2;
    if (law == KA_BINOMIAL) return stirling_rest(y) + stirling_rest(size - y) - stirling_rest(size);
    if (law == KA_POISSON || shape < LEAST_DISPERSION) return stirling_rest(y);
    return stirling_rest(y) + stirling_rest(1 / shape) - stirling_rest(y + 1 / shape) - log1p(shape * y);
}

/* In Student's tails the curvature has the wrong sign, so from a fifth of the weight that would bound the log density
 * from below it bends off smoothly, and stays positive. While the signal still moves, by `step`, it is nearer that. */
INLINE bend bend_at(ka_law law, lane_cells c, vec signal, vec step)
{
    const vec one = splat(1);
    if (law == KA_STUDENT) {
        const vec error = c.y - signal, per_square = one / add_mul(c.shape * c.size, error, error);
        const vec bound = (c.shape + one) * per_square, share = one - splat(2) * error * error * per_square;
        const vec kept = pick(share > splat(0.2), share, splat(0.04) / (splat(0.4) - share));
        return (bend){bound * error, bound * at_least(kept, at_most(splat(16) * step * step * per_square, one))};
    }
    const vec odds = bounded_exp(signal), mean = c.size * odds;
    if (law == KA_POISSON) return (bend){c.y - mean, mean};
    if (law == KA_BINOMIAL) {
        const vec lost = one / (one + odds);
        return (bend){sub_mul(c.y, c.size - c.y, odds) * lost, mean * lost * lost};
    }
    const vec share = one / add_mul(one, c.shape, mean);
    return (bend){(c.y - mean) * share, mean * share * add_mul(one, c.shape, c.y) * share};
}

/* Where a cell alone is likeliest. Half a count stands in for none. */
INLINE vec own_mode(ka_law law, lane_cells c)
{
    if (law == KA_STUDENT) return c.y;
    return logarithm(at_least(c.y, splat(0.5)) / (law == KA_BINOMIAL ? at_least(c.size - c.y, splat(0.5)) : c.size));
}

/* Whether a cell is one that its law allows. */
INLINE bool is_possible(ka_law law, double y, double size)
{
    if (law == KA_STUDENT) return isfinite(y) && size > 0;
    return y >= 0 && y == floor(y) && y < INFINITY && (law == KA_BINOMIAL ? y <= size : size > 0 || y == 0);
}

#endif
