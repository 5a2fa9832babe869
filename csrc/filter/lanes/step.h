/* The Kalman step for LANES series at once, one in each lane of a vector. A gap is a zero weight, not a branch.
 *
 * It is the fast path's, with the same watch, but in two halves: a move, and a row. So it has no cross covariance.
 * No lane's arithmetic depends on another's. Each half returns the lanes that kept their digits. */
#ifndef KA_LANES_STEP_H
#define KA_LANES_STEP_H

#include "base/density.h"
#include "linalg/transfer.h"

/* Up to this many states the loops have their lengths compiled in. */
enum { MOST_SIZED = 8 };
#define FOR_SIZE(n, call)                                                                                              \
    switch (n) {                                                                                                       \
    case 1: return call(1);                                                                                            \
    case 2: return call(2);                                                                                            \
    case 3: return call(3);                                                                                            \
    case 4: return call(4);                                                                                            \
    case 5: return call(5);                                                                                            \
    case 6: return call(6);                                                                                            \
    case 7: return call(7);                                                                                            \
    case 8: return call(8);                                                                                            \
    default: return call(n);                                                                                           \
    }
#define INNER(k, count) UNROLL for (idx k = 0, k##_end = (count); k < k##_end; k++)

/* A symmetric matrix is its lower triangle, row by row. */
INLINE idx triangle(idx n) { return n * (n + 1) / 2; }
INLINE idx lower(idx i, idx j) { return i < j ? triangle(j) + i : triangle(i) + j; }

typedef struct {
    vec *mean, *cov; /* (n), (triangle n) */
    vec *high, *low; /* (n) as in fast_view. One state's rounding stays relative, so both are just its variance. */
} lane_moments;

INLINE idx lane_moments_size(idx n) { return n + triangle(n) + (n > 1 ? 2 * n : 0); }

INLINE lane_moments lane_moments_at(vec *at, idx n)
{
    vec *range = n > 1 ? at + n + triangle(n) : at + n;
    return (lane_moments){at, at + n, range, n > 1 ? range + n : range};
}

typedef struct {
    const vec *transition, *noise, *offset; /* (n, n), (n, n), (n) */
    const uint32_t *pattern;                /* optional: see find_pattern */
} lane_move;

typedef struct {
    const vec *observation, *noise, *offset; /* (p, n), (p, p), (p) */
    const vec *least_noise;                  /* (p) see find_least_noise */
    const uint32_t *pattern;
} lane_sensor;

/* What the state expects of a row. F = Λ D Λ' is the cells' covariance; a missing cell has zero precision. */
typedef struct {
    vec *spread;            /* (p, n) C P, and then Λ⁻¹ C P */
    vec *factor;            /* (triangle p) F, and then Λ with D on its diagonal */
    vec *error, *precision; /* (p) y - C a - d, and then Λ⁻¹ of that; D⁻¹ */
    vec *width;             /* (p) 2π D, or 1 for a missing cell */
} lane_row;

INLINE idx lane_row_size(idx n, idx p) { return p * n + triangle(p) + 3 * p; }

INLINE lane_row lane_row_at(vec *at, idx n, idx p)
{
    vec *error = at + p * n + triangle(p);
    return (lane_row){at, at + p * n, error, error + p, error + 2 * p};
}

INLINE idx lane_work_size(idx n) { return 2 * n * n + n; }

INLINE vec sum_products(idx count, vec start, const vec *a, const vec *b)
{
    INNER (k, count) start = add_mul(start, a[k], b[k]);
    return start;
}

/* out (n) = the symmetric matrix times v */
INLINE void apply_symmetric(idx n, vec *restrict out, const vec *matrix, const vec *v)
{
    INNER (j, n) {
        vec sum = v[0] * matrix[lower(0, j)];
        UNROLL for (idx k = 1; k < n; k++) sum = add_mul(sum, v[k], matrix[lower(k, j)]);
        out[j] = sum;
    }
}

/* The size of the terms in the variance of weights · x + noise. */
INLINE vec rounding_of(idx n, vec noise, const vec *weights, const vec *high)
{
    INNER (k, n) noise = add_mul(noise, weights[k] * weights[k], high[k]);
    return noise;
}

INLINE void restart_range(idx n, lane_moments x)
{
    EACH (i, n > 1 ? n : 0) {
        vec variance = x.high[i] = x.cov[lower(i, i)];
        x.low[i] = pick(variance > splat(0), variance, splat(INFINITY));
    }
}

/* Whether a variance after a move, whose terms had this size, keeps its digits. It widens the range. */
INLINE mask watch_variance(idx n, lane_moments x, idx i, vec size, double limit)
{
    vec variance = x.cov[triangle(i) + i];
    if (n == 1) return variance < splat(INFINITY);
    mask sound = (variance * splat(limit) >= size) & (variance < x.low[i] * splat(limit));
    x.high[i] = pick(variance > x.high[i], variance, x.high[i]);
    x.low[i] = pick((variance < x.low[i]) & (variance > splat(0)), variance, x.low[i]);
    return sound;
}

/* a = A a + b, P = A P A' + Q */
INLINE mask move_sized(idx n, lane_moments x, lane_move m, double limit, vec *work)
{
    vec own[MOST_SIZED * (MOST_SIZED + 2)], *moved = IS_CONSTANT(n) ? own : work;
    vec *mean = moved + n * n, *size = mean + n;
    EACH (i, n) {
        const vec *a = m.transition + i * n;
        mean[i] = sum_products(n, m.offset[i], a, x.mean);
        size[i] = rounding_of(n, m.noise[i * n + i], a, x.high);
        apply_symmetric(n, moved + i * n, x.cov, a);
    }
    mask sound = every_lane();
    EACH (i, n) {
        x.mean[i] = mean[i];
        EACH (j, i + 1)
            x.cov[triangle(i) + j] = sum_products(n, m.noise[i * n + j], moved + i * n, m.transition + j * n);
        sound &= watch_variance(n, x, i, size[i], limit);
    }
    return sound;
}

/* spread = C P, factor = C P C' + R, error = y - C a - d */
INLINE bool expect_sized(idx n, idx p, lane_row r, lane_moments x, lane_sensor s, const vec *y)
{
    EACH (j, p) {
        const vec *c = s.observation + j * n;
        apply_symmetric(n, r.spread + j * n, x.cov, c);
        r.error[j] = y[j] - sum_products(n, s.offset[j], c, x.mean);
        EACH (k, j + 1) r.factor[triangle(j) + k] = sum_products(n, s.noise[j * p + k], r.spread + k * n, c);
    }
    return true;
}

/* Whether a cell's noise stands clear of the rounding in its variance. That must hold while it is missing too: a
 * direction of P may be rounded away long before the cell that would show it. */
INLINE mask has_enough_noise(idx j, vec size, lane_sensor s, double limit)
{
    return (s.least_noise[j] * splat(limit) > size) & (size < splat(1e290));
}

INLINE vec rounding_of_cell(idx n, idx p, idx j, lane_moments x, lane_sensor s)
{
    return rounding_of(n, s.noise[j * p + j], s.observation + j * n, x.high);
}

/* Condition each cell on the earlier ones. */
INLINE mask eliminate_sized(idx n, idx p, lane_row r, lane_moments x, lane_sensor s, const vec *y, double limit)
{
    mask sound = every_lane();
    EACH (j, p) {
        mask seen = y[j] == y[j];
        vec size = rounding_of_cell(n, p, j, x, s), variance = r.factor[triangle(j) + j];
        sound &= has_enough_noise(j, size, s, limit);
        sound &= (y[j] != y[j]) | ((variance * splat(limit) > size) & (variance > splat(1e-290)));
        r.precision[j] = pick(seen, splat(1) / variance, splat(0));
        r.error[j] = pick(seen, r.error[j], splat(0));
        r.width[j] = pick(seen, variance * splat(TWO_PI), splat(1));
        for (idx k = p - 1; k > j; k--) {
            if (p > 2 && !lane_bits(r.factor[triangle(k) + j] != splat(0))) continue; /* as for separate axes */
            vec share = r.factor[triangle(k) + j] * r.precision[j];
            for (idx l = j + 1; l <= k; l++)
                r.factor[triangle(k) + l] = sub_mul(r.factor[triangle(k) + l], share, r.factor[triangle(l) + j]);
            INNER (i, n) r.spread[k * n + i] = sub_mul(r.spread[k * n + i], share, r.spread[j * n + i]);
            r.error[k] = sub_mul(r.error[k], share, r.error[j]);
            r.factor[triangle(k) + j] = share;
        }
    }
    return sound;
}

/* a += P C' F⁻¹ e, P -= P C' F⁻¹ C P */
INLINE bool condition_sized(idx n, idx p, lane_moments x, lane_row r)
{
    vec gains[MOST_SIZED];
    if (IS_CONSTANT(p) && p > 2) { /* the same sums, in one pass over P */
        INNER (i, n) {
            INNER (j, p) gains[j] = r.spread[j * n + i] * r.precision[j];
            x.mean[i] = sum_products(p, x.mean[i], gains, r.error);
            INNER (k, i + 1) {
                vec sum = x.cov[triangle(i) + k];
                INNER (j, p) sum = sub_mul(sum, gains[j], r.spread[j * n + k]);
                x.cov[triangle(i) + k] = sum;
            }
        }
        return true;
    }
    EACH (j, p) {
        const vec *spread = r.spread + j * n;
        INNER (i, n) {
            vec gain = spread[i] * r.precision[j];
            x.mean[i] = add_mul(x.mean[i], gain, r.error[j]);
            INNER (k, i + 1) x.cov[triangle(i) + k] = sub_mul(x.cov[triangle(i) + k], gain, spread[k]);
        }
    }
    return true;
}

/* The same for any size, out of line. */
int move_lanes(idx n, lane_moments x, lane_move m, double limit, vec *work);
bool expect_lanes(idx n, idx p, lane_row r, lane_moments x, lane_sensor s, const vec *y);
int eliminate_lanes(idx n, idx p, lane_row r, lane_moments x, lane_sensor s, const vec *y, double limit);
bool condition_lanes(idx n, idx p, lane_moments x, lane_row r);

/* In line where the sizes are constants. Lanes are bits, as from `lane_bits`. */
#define LANES_MOVE(n, ...) (IS_CONSTANT(n) ? lane_bits(move_sized(n, __VA_ARGS__)) : move_lanes(n, __VA_ARGS__))
#define LANES_EXPECT(n, ...) (IS_CONSTANT(n) ? expect_sized(n, __VA_ARGS__) : expect_lanes(n, __VA_ARGS__))
#define LANES_ELIMINATE(n, ...)                                                                                        \
    (IS_CONSTANT(n) ? lane_bits(eliminate_sized(n, __VA_ARGS__)) : eliminate_lanes(n, __VA_ARGS__))
#define LANES_CONDITION(n, ...) (IS_CONSTANT(n) ? condition_sized(n, __VA_ARGS__) : condition_lanes(n, __VA_ARGS__))

/* Whether the filtered moments are finite, and their variances stand clear of the rounding, as they must to be seen.
 * One state's do if its cells have noise enough, given that alone. */
INLINE int can_report(idx n, lane_moments x, double limit)
{
    mask sound = every_lane();
    EACH (i, n) sound &= magnitude(x.mean[i]) < splat(INFINITY);
    EACH (i, n > 1 || x.high != x.cov ? n : 0) sound &= x.cov[lower(i, i)] * splat(limit) >= x.high[i];
    return lane_bits(sound);
}

/* The sum of the row's squared standardised errors. */
INLINE vec squares_of(idx p, lane_row r)
{
    vec sum = splat(0);
    EACH (j, p) sum = add_mul(sum, r.error[j] * r.precision[j], r.error[j]);
    return sum;
}

/* The largest squares that pass a gate (p + 1), which goes by the number of cells that are seen. */
INLINE vec gate_of(idx p, lane_row r, const double *gate)
{
    vec seen = splat(0), limit = splat(INFINITY);
    EACH (j, p) seen += pick(r.precision[j] != splat(0), splat(1), splat(0));
    EACH (j, p) limit = pick(seen > splat((double)j), splat(gate[1 + j]), limit);
    return limit;
}

/* Make the row count as missing in some lanes. */
INLINE void blank_row(idx p, lane_row r, mask blank)
{
    EACH (j, p) {
        r.precision[j] = pick(blank, splat(0), r.precision[j]), r.error[j] = pick(blank, splat(0), r.error[j]);
        r.width[j] = pick(blank, splat(1), r.width[j]);
    }
}

INLINE void add_row_deviance(idx p, lane_deviance *total, lane_row r)
{
    EACH (j, p) {
        lane_deviance_scale(total, r.width[j]);
        total->sum = add_mul(total->sum, r.error[j] * r.precision[j], r.error[j]);
    }
}

/* Where a matrix that all lanes and steps share is mostly zeros, and large enough for that to pay: `room` (rows), with
 * each row's other entries as bits. Else NULL. */
const uint32_t *find_pattern(idx rows, idx cols, const ka_array *stack, uint32_t *room);

/* out (n, n) from a triangle */
INLINE void write_square(idx n, vec *out, const vec *in)
{
    EACH (i, n)
        EACH (j, i + 1) out[i * n + j] = out[j * n + i] = in[triangle(i) + j];
}

/* out (p) = the least variance that each cell can have, given the earlier ones: the pivots of R, or with a `move`, of
 * C Q C' + R. `work` has triangle(p) + n entries. */
void find_least_noise(idx n, idx p, vec *out, lane_sensor s, const lane_move *move, vec *work);

#endif
