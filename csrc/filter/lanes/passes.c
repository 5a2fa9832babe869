/* The filter and the smoother over a tile's window. With r and N taken after a row, x̂ = a + P r and V = P - P N P hold
 * for the filtered moments. */
#include "filter/lanes/tile.h"

/* These have the whole step in line. */
#define SHAPES(X) X(1, 1) X(2, 1) X(3, 1) X(4, 1) X(2, 2) X(4, 2)
enum { MOST_INLINE = 4 };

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
    const ka_verb verb = t->mean ? t->job->verb : KA_LOGLIKE;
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

/* r += C' u, where u (p) = F⁻¹ (e - C P r) */
INLINE void adjoint_before_row(idx n, idx p, vec *adjoint, vec *u, lane_row r, const vec *C)
{
    for (idx j = p - 1; j >= 0; j--) {
        u[j] = (r.error[j] - sum_products(n, splat(0), r.spread + j * n, adjoint)) * r.precision[j];
        for (idx k = j + 1; k < p; k++) u[j] = sub_mul(u[j], r.factor[triangle(k) + j], u[k]);
    }
    EACH (j, p)
        INNER (i, n) adjoint[i] = add_mul(adjoint[i], u[j], C[j * n + i]);
}

/* N = C'F⁻¹C + L'N L, where L = I - K C. Taking one side at a time keeps the digits of a small L. */
INLINE void curvature_before_row(idx n, idx p, vec *N, lane_row r, const vec *C, vec *half, vec *white, vec *pull)
{
    write_square(n, half, N);
    EACH (j, p) {
        INNER (i, n) white[j * n + i] = C[j * n + i];
        EACH (k, j)
            INNER (i, n) white[j * n + i] = sub_mul(white[j * n + i], r.factor[triangle(j) + k], white[k * n + i]);
        apply_symmetric(n, pull, N, r.spread + j * n);
        EACH (i, n) {
            vec share = white[j * n + i] * r.precision[j];
            INNER (k, n) half[i * n + k] = sub_mul(half[i * n + k], share, pull[k]);
        }
    }
    EACH (i, n) {
        INNER (k, i + 1) N[triangle(i) + k] = half[i * n + k];
        EACH (j, p) {
            vec share = (white[j * n + i] - sum_products(n, splat(0), half + i * n, r.spread + j * n)) * r.precision[j];
            INNER (k, i + 1) N[triangle(i) + k] = add_mul(N[triangle(i) + k], share, white[j * n + k]);
        }
    }
}

/* r = A' r, and N = A' N A unless it is NULL */
INLINE void move_back(idx n, vec *adjoint, vec *N, const vec *A, vec *work)
{
    vec *turned = work, *half = work + n * n, *later = half + n * n;
    EACH (i, n) {
        later[i] = adjoint[i];
        INNER (k, n) turned[i * n + k] = A[k * n + i];
    }
    EACH (i, n) adjoint[i] = sum_products(n, splat(0), turned + i * n, later);
    if (!N) return;
    EACH (i, n) apply_symmetric(n, half + i * n, N, turned + i * n);
    EACH (i, n)
        EACH (j, i + 1) N[triangle(i) + j] = sum_products(n, splat(0), half + i * n, turned + j * n);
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

/* One step of the table of shared gains, whose formulas are those of fast/forward.h and fast/backward.h. */
typedef struct {
    const double *transition, *observation, *cov, *gain, *precision, *filter_gain;
} shared_step;

INLINE shared_step shared_step_at(const tile *t, idx n, idx p, idx i)
{
    const lane *l = &t->lanes[t->longest];
    idx step = l->begin + t->first + i;
    const double *cov = t->table + step * gains_size(n, p), *gain = cov + n * n, *precision = gain + p * (n + p);
    return (shared_step){entry(&l->source, &t->job->model.transition, step),
                         entry(&l->source, &t->job->model.observation, step),
                         cov,
                         gain,
                         precision,
                         precision + p};
}

/* start + Σ weights[k stride] x[k], where NULL is zero */
INLINE vec weigh(idx count, vec start, const double *weights, idx at, idx stride, const vec *x)
{
    if (weights)
        EACH (k, count) start = add_mul(start, splat(weights[at + k * stride]), x[k]);
    return start;
}

/* The mean that is carried lacks the offset of the move, which comes with the next step. */
INLINE void forward_shared(tile *whole, idx n, idx p)
{
    const tile own = *whole, *t = &own;
    const ka_verb verb = t->mean ? t->job->verb : KA_LOGLIKE;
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
    vec room[4 * MOST_INLINE], *joint = IS_CONSTANT(n) ? room : t->work, *adjoint = joint + m; /* (r, u), then r⁻ */
    copy_vectors(n, adjoint, t->adjoint);
    for (idx i = t->count - 1; i >= 0; i--) {
        run_errands(whole, i);
        shared_step s = shared_step_at(t, n, p, i);
        const vec *kept = t->tape + (t->first + i) * tape_size(n, p, true);
        copy_vectors(n, joint, adjoint);
        for (idx j = p - 1; j >= 0; j--) {
            vec sum = kept[n + j];
            EACH (k, m)
                if (k < n || k > n + j) sum = sub_mul(sum, splat(s.gain[j * m + k]), joint[k]);
            joint[n + j] = sum;
        }
        EACH (k, n)
            adjoint[k] = weigh(p, weigh(n, splat(0), s.transition, k, n, joint), s.observation, k, n, joint + n);
        EACH (k, n) t->mean[i * n + k] = weigh(n, kept[k], s.cov, k * n, 1, adjoint);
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
