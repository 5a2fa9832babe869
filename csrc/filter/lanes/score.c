/* The gradient's backward pass over a tile's window: the sums of fast/score.h, from filtered moments. With the filter's
 * gain K, the cells have Ν = F⁻¹ + K'N K and Ν G P = K'(I - N P), the state has Ν G P = N⁺A P, and between them Ν is
 * -N⁺A K. Under shared gains only the products of ρ and x̂ differ between series, so the rest is left out. */
#include "filter/lanes/passes.h"

INLINE void add_products(idx n, idx p, vec *sums, const vec *slope, const vec *estimate, bool full)
{
    const idx m = n + p;
    INNER (i, m) {
        vec *own = sums + i * lane_sums_width(n, p);
        INNER (j, i + 1) own[j] = add_mul(own[j], slope[i], slope[j]);
        INNER (j, full ? n : 0) own[m + j] = add_mul(own[m + j], slope[i], estimate[j]);
        own[m + n] += slope[i];
    }
}

/* `later` is A'N⁺. `work` has p (n + p) + n entries. */
INLINE void take_curvatures(idx n, idx p, vec *sums, lane_row r, const vec *P, const vec *N, const vec *later,
                            bool full, vec *work)
{
    const idx m = n + p, width = lane_sums_width(n, p);
    vec *gains = work, *pull = work + p * m; /* rows of (K', F⁻¹) */
    EACH (j, p) {
        vec *own = gains + j * m;
        EACH (l, p) own[n + l] = splat(l == j);
        EACH (k, j)
            EACH (l, k + 1) own[n + l] = sub_mul(own[n + l], r.factor[triangle(j) + k], gains[k * m + n + l]);
    }
    for (idx j = p; j-- > 0;) {
        vec *own = gains + j * m, *sum = sums + (n + j) * width;
        INNER (i, n) own[i] = r.spread[j * n + i] * r.precision[j];
        EACH (l, p) own[n + l] *= r.precision[j];
        for (idx k = j + 1; k < p; k++)
            EACH (i, m) own[i] = sub_mul(own[i], r.factor[triangle(k) + j], gains[k * m + i]);
        apply_symmetric(n, pull, N, own);
        for (idx k = j; k < p; k++) sums[(n + k) * width + n + j] -= sum_products(n, own[n + k], pull, gains + k * m);
        INNER (i, full ? n : 0) {
            vec rest = own[i];
            INNER (k, n)
                rest = sub_mul(rest, pull[k], P[lower(k, i)]), sum[i] = add_mul(sum[i], own[k], later[k * n + i]);
            sum[m + i] -= rest;
        }
    }
    EACH (i, full ? n : 0)
        INNER (j, n) {
            vec sum = sums[i * width + m + j];
            INNER (k, n) sum = sub_mul(sum, later[k * n + i], P[lower(k, j)]);
            sums[i * width + m + j] = sum;
        }
}

INLINE bool score(tile *whole, idx n, idx p)
{
    const tile own = *whole, *t = &own;
    const bool full = t->job->detail == KA_FULL_GRADIENT;
    const idx width = lane_sums_width(n, p);
    vec room[MOST_INLINE * (3 * MOST_INLINE + 8)], *work = IS_CONSTANT(p) ? room : t->work;
    vec *slope = work + lane_work_size(n), *estimate = slope + n + p, *spare = estimate + n;
    vec *restrict sums = t->sums, *later = sums + (n + p) * width, *adjoint = t->adjoint, *N = t->curvature;
    mask sound = every_lane();
    copy_vectors(n, slope, later + n * n);
    for (idx i = t->count - 1; i >= 0; i--) {
        vec *kept = t->tape + (t->first + i) * tape_size(n, p, false), *P = kept + n, inflation = splat(0);
        lane_row r = lane_row_at(P + triangle(n), n, p);
        apply_symmetric(n, estimate, P, adjoint);
        INNER (k, n) inflation = add_mul(inflation, P[lower(k, k)], N[lower(k, k)]);
        INNER (k, n) estimate[k] += kept[k];
        sound &= inflation < splat(t->limit);
        take_curvatures(n, p, sums, r, P, N, later, full, spare);
        adjoint_before_row(n, p, adjoint, slope + n, r, sensor_in(t, i).observation);
        add_products(n, p, sums, slope, estimate, full);
        curvature_before_row(n, p, N, r, sensor_in(t, i).observation, work, spare, work + n * n);
        if (t->first + i == 0) break;
        INNER (k, n) {
            slope[k] = adjoint[k];
            INNER (j, k + 1) sums[k * width + j] -= N[triangle(k) + j];
        }
        move_back(n, adjoint, N, move_in(t, i).transition, work);
        copy_vectors(n * n, later, work + n * n);
    }
    copy_vectors(n, later + n * n, slope);
    whole->sound &= lane_bits(sound);
    return true;
}

INLINE void score_shared(tile *whole, idx n, idx p)
{
    const tile own = *whole, *t = &own;
    const bool full = t->job->detail == KA_FULL_GRADIENT;
    vec room[4 * MOST_INLINE], *joint = IS_CONSTANT(n) ? room : t->work, *adjoint = joint + n + p,
                               *estimate = adjoint + n;
    vec own_sums[(MOST_INLINE + 2) * (2 * MOST_INLINE + 3)], *sums = IS_CONSTANT(n) ? own_sums : t->sums;
    copy_vectors(n, adjoint, t->adjoint);
    if (IS_CONSTANT(n)) copy_vectors((n + p) * lane_sums_width(n, p), sums, t->sums);
    for (idx i = t->count - 1; i >= 0; i--) {
        step_back_shared(t, n, p, i, joint, adjoint, estimate);
        add_products(n, p, sums, joint, estimate, full);
    }
    copy_vectors(n, t->adjoint, adjoint);
    if (IS_CONSTANT(n)) copy_vectors((n + p) * lane_sums_width(n, p), t->sums, sums);
}

#define DEFINE(N, P)                                                                                                   \
    static NOINLINE void score_##N##_##P(tile *t)                                                                      \
    {                                                                                                                  \
        if (t->table) score_shared(t, N, P);                                                                           \
        else score(t, N, P);                                                                                           \
    }
SHAPES(DEFINE)

static bool score_of_any_shape(tile *t)
{
#define SCORE(size) score(t, size, t->p)
    FOR_SIZE(t->n, SCORE)
}

void tile_score(tile *t)
{
#define CHOOSE(N, P)                                                                                                   \
    if (t->n == N && t->p == P) score_##N##_##P(t);                                                                    \
    else
    SHAPES(CHOOSE)
    if (t->table) score_shared(t, t->n, t->p);
    else score_of_any_shape(t);
}
