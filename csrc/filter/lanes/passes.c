/* The filter and the smoother over a tile's window. With r and N taken after a row, x̂ = a + P r and V = P - P N P hold
 * for the filtered moments. */
#include "filter/lanes/passes.h"

INLINE void report(const tile *t, idx n, idx i, const vec *mean, const vec *cov)
{
    copy_vectors(n, t->mean + i * n, mean);
    if (t->cov) write_square(n, t->cov + i * n * n, cov);
    if (t->var)
        EACH (k, n) t->var[i * n + k] = cov[lower(k, k)];
}

INLINE void forward(tile *whole, idx n, idx p)
{
    const tile own = *whole, *t = &own;
    const ka_verb verb = t->verb;
    vec own_moments[MOST_INLINE * 6], own_row[MOST_INLINE * 5];
    vec *moments = IS_CONSTANT(n) ? own_moments : t->moments,
        *row = IS_CONSTANT(n) ? own_row : t->work + lane_work_size(n);
    if (IS_CONSTANT(n)) copy_vectors(lane_moments_size(n), moments, t->moments);
    lane_moments x = lane_moments_at(moments, n);
    lane_row r = lane_row_at(row, n, p);
    lane_deviance total = *t->total;
    int sound = t->sound;
    EACH (i, t->count) {
        run_errands(whole, i);
        if (t->first + i > 0) sound &= LANES_MOVE(n, x, move_in(t, i), t->limit, t->work);
        if (verb == KA_PREDICT) report(t, n, i, x.mean, x.cov);
        LANES_EXPECT(n, p, r, x, sensor_in(t, i), t->cells + i * p);
        sound &= LANES_ELIMINATE(n, p, r, x, sensor_in(t, i), t->cells + i * p, t->limit);
        add_row_deviance(p, &total, r);
        vec before = x.cov[0];
        LANES_CONDITION(n, p, x, r);
        if (verb == KA_FILTER) {
            if (t->cov || t->var) sound &= can_report(n, n > 1 ? x : (lane_moments){x.mean, x.cov, &before}, t->limit);
            report(t, n, i, x.mean, x.cov);
        } else if (verb == KA_SMOOTH) {
            vec *kept = t->tape + (t->first + i) * tape_size(n, p, false);
            copy_vectors(n + triangle(n), kept, moments);
            copy_vectors(lane_row_size(n, p) - p, kept + n + triangle(n), row);
        }
    }
    if (IS_CONSTANT(n)) copy_vectors(lane_moments_size(n), t->moments, moments);
    *t->total = total;
    whole->sound = sound;
}

/* V = P - P N P. Returns the lanes where it stands clear of the rounding in its terms. */
INLINE mask smooth_cov(idx n, idx p, vec *V, const vec *P, const vec *N, lane_row r, double limit, vec *work)
{
    vec *square = work, *half = work + n * n;
    mask sound = every_lane();
    write_square(n, square, P);
    EACH (i, n) {
        const vec *own = square + i * n;
        apply_symmetric(n, half, N, own);
        EACH (j, i + 1) V[triangle(i) + j] = own[j] - sum_products(n, splat(0), half, square + j * n);
        vec size = own[i];
        EACH (j, p) size = add_mul(size, r.spread[j * n + i] * r.precision[j], r.spread[j * n + i]);
        INNER (k, n) size = add_mul(size, own[k] * N[lower(k, k)], own[k]);
        sound &= V[lower(i, i)] * splat(limit) >= size;
    }
    return sound;
}

INLINE bool backward(tile *whole, idx n, idx p)
{
    const tile own = *whole, *t = &own;
    const bool covariances = t->cov || t->var, in_line = IS_CONSTANT(p);
    vec room[MOST_INLINE * (3 * MOST_INLINE + 8)], *work = in_line ? room : t->work;
    vec *adjoint = work + lane_work_size(n), *estimate = adjoint + n, *V = estimate + n, *spare = V + triangle(n);
    vec own_curvature[MOST_INLINE * MOST_INLINE], *N = in_line ? own_curvature : t->curvature;
    copy_vectors(n, adjoint, t->adjoint);
    if (in_line) copy_vectors(triangle(n), N, t->curvature);
    mask sound = every_lane();
    for (idx i = t->count - 1; i >= 0; i--) {
        run_errands(whole, i);
        vec *kept = t->tape + (t->first + i) * tape_size(n, p, false), *P = kept + n;
        lane_row r = lane_row_at(P + triangle(n), n, p);
        apply_symmetric(n, estimate, P, adjoint);
        EACH (k, n) estimate[k] += kept[k];
        if (covariances) sound &= smooth_cov(n, p, V, P, N, r, t->limit, work);
        report(t, n, i, estimate, V);
        adjoint_before_row(n, p, adjoint, spare, r, sensor_in(t, i).observation);
        if (covariances) curvature_before_row(n, p, N, r, sensor_in(t, i).observation, work, spare, work + n * n);
        if (t->first + i > 0) move_back(n, adjoint, covariances ? N : NULL, move_in(t, i).transition, work);
    }
    copy_vectors(n, t->adjoint, adjoint);
    if (in_line) copy_vectors(triangle(n), t->curvature, N);
    whole->sound &= lane_bits(sound);
    return true;
}

/* The mean that is carried lacks the offset of the move, which comes with the next step. */
INLINE void forward_shared(tile *whole, idx n, idx p)
{
    const tile own = *whole, *t = &own;
    const ka_verb verb = t->verb;
    const idx m = n + p;
    vec room[4 * MOST_INLINE], *joint = IS_CONSTANT(n) ? room : t->work, *mean = joint + m;
    vec sum = t->total->sum;
    copy_vectors(n, joint, t->moments);
    EACH (i, t->count) {
        run_errands(whole, i);
        shared_step s = shared_step_at(t, n, p, i);
        const vec *y = t->cells + i * p;
        vec *kept = verb == KA_SMOOTH ? t->tape + (t->first + i) * tape_size(n, p, true) : NULL;
        EACH (k, n) mean[k] = t->first + i > 0 ? joint[k] + move_in(t, i).offset[k] : joint[k];
        EACH (k, n) joint[k] = weigh(n, splat(0), s.transition, k * n, 1, mean);
        EACH (j, p) joint[n + j] = weigh(n, sensor_in(t, i).offset[j], s.observation, j * n, 1, mean);
        if (kept) copy_vectors(n, kept, mean);
        EACH (j, p) {
            vec error = pick(y[j] == y[j], y[j] - joint[n + j], splat(0)), weighted = error * splat(s.precision[j]);
            sum = add_mul(sum, error, weighted);
            if (kept) kept[n + j] = weighted;
            EACH (k, m)
                if (k < n || k > n + j) joint[k] = add_mul(joint[k], error, splat(s.gain[j * m + k]));
            if (verb == KA_FILTER)
                EACH (k, n) mean[k] = add_mul(mean[k], error, splat(s.filter_gain[j * n + k]));
        }
        if (verb == KA_FILTER || verb == KA_PREDICT) copy_vectors(n, t->mean + i * n, mean);
    }
    copy_vectors(n, t->moments, joint);
    t->total->sum = sum;
}

INLINE void backward_shared(tile *whole, idx n, idx p)
{
    const tile own = *whole, *t = &own;
    const idx m = n + p;
    vec room[4 * MOST_INLINE], *joint = IS_CONSTANT(n) ? room : t->work, *adjoint = joint + m;
    copy_vectors(n, adjoint, t->adjoint);
    for (idx i = t->count - 1; i >= 0; i--) {
        run_errands(whole, i);
        step_back_shared(t, n, p, i, joint, adjoint, t->mean + i * n);
    }
    copy_vectors(n, t->adjoint, adjoint);
}

#define DEFINE(pass, N, P)                                                                                             \
    static NOINLINE void pass##_##N##_##P(tile *t)                                                                     \
    {                                                                                                                  \
        if (t->table) pass##_shared(t, N, P);                                                                          \
        else pass(t, N, P);                                                                                            \
    }
#define DEFINE_BOTH(N, P) DEFINE(forward, N, P) DEFINE(backward, N, P)
SHAPES(DEFINE_BOTH)

void tile_forward(tile *t)
{
#define CHOOSE_FORWARD(N, P)                                                                                           \
    if (t->n == N && t->p == P) forward_##N##_##P(t);                                                                  \
    else
    SHAPES(CHOOSE_FORWARD)
    if (t->table) forward_shared(t, t->n, t->p);
    else forward(t, t->n, t->p);
}

static bool backward_of_any_shape(tile *t)
{
#define BACKWARD(size) backward(t, size, t->p)
    FOR_SIZE(t->n, BACKWARD)
}

void tile_backward(tile *t)
{
#define CHOOSE_BACKWARD(N, P)                                                                                          \
    if (t->n == N && t->p == P) backward_##N##_##P(t);                                                                 \
    else
    SHAPES(CHOOSE_BACKWARD)
    if (t->table) backward_shared(t, t->n, t->p);
    else backward_of_any_shape(t);
}
