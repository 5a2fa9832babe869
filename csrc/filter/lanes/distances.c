#include "filter/lanes/distances.h"

idx candidates_open(candidates *c, arena *a, const double *rows, idx count, idx p)
{
    *c = (candidates){count, p, rows, take_matrix(a, p, count), arena_take(a, count, sizeof(idx))};
    c->y = take_vectors(a, p), c->errors = take_vectors(a, 2 * p + triangle(p));
    if (a->failed) return -1;
    EACH (j, p)
        EACH (i, count) AT(c->cells, j, i) = rows[i * p + j];
    EACH (i, all_below(count * p, rows, INFINITY, false) ? 0 : count) {
        bool has_gap = false;
        EACH (j, p) {
            if (isinf(rows[i * p + j])) return i;
            has_gap |= isnan(rows[i * p + j]);
        }
        if (has_gap) c->gappy[c->gappy_count++] = i;
    }
    return -1;
}

/* With the candidates in the lanes. `terms` has one state's expected cells, Λ and precisions. */
INLINE bool measure_sized(idx p, const candidates *c, const vec *terms, vec *work, double *out, const bool apart)
{
    vec own[MOST_SIZED], *error = IS_CONSTANT(p) ? own : work, held[MOST_SIZED * (MOST_SIZED + 5) / 2];
    if (IS_CONSTANT(p)) { /* in registers, which no store can change */
        INNER (j, p) held[j] = terms[j], held[p + triangle(p) + j] = terms[p + triangle(p) + j];
        INNER (j, apart ? 0 : p)
            INNER (k, j) held[p + triangle(j) + k] = terms[p + triangle(j) + k];
        terms = held;
    }
    const vec *factor = terms + p, *precision = factor + triangle(p);
    const mat cells = c->cells;
    const idx count = c->count;
    /* The stores are what it waits for, so after the first they are whole lines. */
    for (idx i = 0, step = LANES - (idx)((uintptr_t)out / sizeof *out % LANES); i < count; i += step, step = LANES) {
        vec sum = splat(0);
        INNER (j, p) {
            error[j] = load(&AT(cells, j, i)) - terms[j];
            INNER (k, apart ? 0 : j) error[j] = sub_mul(error[j], factor[triangle(j) + k], error[k]);
            sum = add_mul(sum, error[j] * precision[j], error[j]);
        }
        PREFETCH_NEAR((const void *)((uintptr_t)(out + i) + 2048));
        if (i + LANES <= count) store(out + i, sum);
        else store_some(out + i, count - i, sum);
    }
    return true;
}

static bool measure(const candidates *c, const vec *restrict terms, double *restrict out)
{
    bool apart = true; /* the cells are uncorrelated, as for motion along several axes */
    EACH (j, c->p)
        EACH (k, j) apart &= LANE(terms[c->p + triangle(j) + k], 0) == 0;
#define MEASURE(size)                                                                                                  \
    apart ? measure_sized(size, c, terms, c->y, out, true) : measure_sized(size, c, terms, c->y, out, false)
    FOR_SIZE(c->p, MEASURE)
}

int lane_distances(const candidates *c, const lane_model *m, lane_moments x, const vec *inputs, double limit,
                   double *const *out)
{
    idx n = m->n, p = c->p;
    lane_row r = lane_row_at(m->row, n, p);
    lane_sensor s = sensor_of(m, p, inputs);
    /* No state is changed, so only the cells' own variances need keep their digits. */
    vec *expected = m->work, *unlimited = expected + p;
    EACH (j, p) c->y[j] = splat(0), unlimited[j] = splat(INFINITY);
    s.least_noise = unlimited;
    expect_lanes(n, p, r, x, s, c->y);
    EACH (j, p) expected[j] = -r.error[j];
    int sound = eliminate_lanes(n, p, r, x, s, c->y, limit);
    EACH (lane, LANES) {
        if (!out[lane] || !(sound >> lane & 1)) continue;
        EACH (j, p)
            c->errors[j] = splat(LANE(expected[j], lane)),
            c->errors[p + triangle(p) + j] = splat(LANE(r.precision[j], lane));
        EACH (j, triangle(p)) c->errors[p + j] = splat(LANE(r.factor[j], lane));
        measure(c, c->errors, out[lane]);
    }
    EACH (k, c->gappy_count) {
        splat_each(p, c->y, c->rows + c->gappy[k] * p);
        expect_lanes(n, p, r, x, s, c->y);
        sound &= eliminate_lanes(n, p, r, x, s, c->y, limit);
        vec squares = squares_of(p, r);
        EACH (lane, LANES)
            if (out[lane]) out[lane][c->gappy[k]] = LANE(squares, lane);
    }
    return sound;
}
