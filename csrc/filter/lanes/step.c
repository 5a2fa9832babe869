#include "filter/lanes/step.h"

const uint32_t *find_pattern(idx rows, idx cols, const ka_array *stack, uint32_t *room)
{
    idx entries = 0;
    if (cols <= 4 || cols > 32 || !stack->data || stack->per_series || stack->per_step) return NULL;
    EACH (i, rows) {
        room[i] = 0;
        EACH (k, cols)
            if (stack->data[i * cols + k] != 0) room[i] |= 1u << k, entries++;
    }
    return 3 * entries <= rows * cols ? room : NULL;
}

#define EACH_IN(k, pattern) for (uint32_t rest = (pattern), k; rest && (k = lowest_bit(rest), 1); rest &= rest - 1)

INLINE vec sum_sparsely(uint32_t pattern, vec start, const vec *weights, const vec *x)
{
    EACH_IN (k, pattern) start = add_mul(start, weights[k], x[k]);
    return start;
}

/* out (n) = the symmetric matrix times the weights */
INLINE void apply_sparsely(idx n, uint32_t pattern, vec *restrict out, const vec *matrix, const vec *weights)
{
    INNER (j, n) out[j] = splat(0);
    EACH_IN (k, pattern) {
        const vec *row = matrix + triangle(k);
        INNER (j, n) out[j] = add_mul(out[j], weights[k], *(j < k ? row + j : matrix + triangle(j) + k));
    }
}

INLINE int move_sparsely(idx n, lane_moments x, lane_move m, double limit, vec *work)
{
    vec *moved = work, *mean = moved + n * n, *size = mean + n;
    EACH (i, n) {
        const vec *a = m.transition + i * n;
        mean[i] = sum_sparsely(m.pattern[i], m.offset[i], a, x.mean), size[i] = m.noise[i * n + i];
        EACH_IN (k, m.pattern[i]) size[i] = add_mul(size[i], a[k] * a[k], x.high[k]);
        apply_sparsely(n, m.pattern[i], moved + i * n, x.cov, a);
    }
    mask sound = every_lane();
    INNER (i, n) {
        vec *row = x.cov + triangle(i);
        x.mean[i] = mean[i];
        INNER (j, i + 1) row[j] = m.noise[i * n + j];
        EACH_IN (k, m.pattern[i]) {
            vec weight = m.transition[i * n + k];
            INNER (j, i + 1) row[j] = add_mul(row[j], weight, moved[j * n + k]);
        }
        sound &= watch_variance(n, x, i, size[i], limit);
    }
    return lane_bits(sound);
}

INLINE bool expect_sparsely(idx n, idx p, lane_row r, lane_moments x, lane_sensor s, const vec *y)
{
    EACH (j, p) {
        const vec *c = s.observation + j * n;
        apply_sparsely(n, s.pattern[j], r.spread + j * n, x.cov, c);
        r.error[j] = y[j] - sum_sparsely(s.pattern[j], s.offset[j], c, x.mean);
        EACH (k, j + 1) r.factor[triangle(j) + k] = sum_sparsely(s.pattern[j], s.noise[j * p + k], c, r.spread + k * n);
    }
    return true;
}

/* Positions and their velocities have the number of cells compiled in too. */
#define FOR_SHAPE(n, p, call, any)                                                                                     \
    if (n == 8 && p == 4) return call(8, 4);                                                                           \
    if (n == 6 && p == 3) return call(6, 3);                                                                           \
    FOR_SIZE(n, any)

int move_lanes(idx n, lane_moments x, lane_move m, double limit, vec *work)
{
#define MOVE(size)                                                                                                     \
    size > 4 && m.pattern ? move_sparsely(size, x, m, limit, work) : lane_bits(move_sized(size, x, m, limit, work))
    FOR_SIZE(n, MOVE)
}

bool expect_lanes(idx n, idx p, lane_row r, lane_moments x, lane_sensor s, const vec *y)
{
#define EXPECT(N, P) N > 4 && s.pattern ? expect_sparsely(N, P, r, x, s, y) : expect_sized(N, P, r, x, s, y)
#define EXPECT_ANY(N) EXPECT(N, p)
    FOR_SHAPE(n, p, EXPECT, EXPECT_ANY)
}

int eliminate_lanes(idx n, idx p, lane_row r, lane_moments x, lane_sensor s, const vec *y, double limit)
{
#define ELIMINATE(N, P) lane_bits(eliminate_sized(N, P, r, x, s, y, limit))
#define ELIMINATE_ANY(N) ELIMINATE(N, p)
    FOR_SHAPE(n, p, ELIMINATE, ELIMINATE_ANY)
}

bool condition_lanes(idx n, idx p, lane_moments x, lane_row r)
{
#define CONDITION(N, P) condition_sized(N, P, x, r)
#define CONDITION_ANY(N) CONDITION(N, p)
    FOR_SHAPE(n, p, CONDITION, CONDITION_ANY)
}

void find_least_noise(idx n, idx p, vec *out, lane_sensor s, const lane_move *move, vec *work)
{
    vec *factor = work, *spread = work + triangle(p);
    EACH (j, p) {
        EACH (i, move ? n : 0) spread[i] = sum_products(n, splat(0), move->noise + i * n, s.observation + j * n);
        EACH (k, j + 1)
            factor[lower(j, k)] = sum_products(move ? n : 0, s.noise[j * p + k], spread, s.observation + k * n);
    }
    EACH (j, p) {
        out[j] = factor[lower(j, j)];
        for (idx k = j + 1; k < p; k++) {
            vec share = pick(out[j] > splat(0), factor[lower(k, j)] / out[j], splat(0));
            for (idx l = j + 1; l <= k; l++)
                factor[lower(k, l)] = sub_mul(factor[lower(k, l)], share, factor[lower(l, j)]);
        }
    }
}
