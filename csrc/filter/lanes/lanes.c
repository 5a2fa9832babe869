/* The formulas are those of fast/forward.h and fast/backward.h, with a vector for each entry. */
#include "filter/lanes/lanes.h"

#define SHAPES(X) X(1, 1) X(2, 1) X(3, 1) X(4, 1) X(1, 2) X(2, 2) X(3, 2) X(4, 2)
enum { MOST_STATES = 4, MOST_CELLS = 2, MOST_JOINT = MOST_STATES + MOST_CELLS };

bool lanes_have_shape(idx n, idx p) { return n <= MOST_STATES && p <= MOST_CELLS; }

static vec *take_vectors(arena *a, idx count) { return arena_take(a, count, sizeof(vec)); }

void tile_open(tile *t, arena *a, const ka_job *job, double limit, const double *table)
{
    idx n = job->model.states, p = job->model.outputs, m = n + p, own = table ? 0 : 1;
    *t = (tile){.job = job, .n = n, .p = p, .limit = limit, .table = table};
    t->mean = take_vectors(a, n), t->cov = take_vectors(a, own * n * n);
    t->high = take_vectors(a, n), t->low = take_vectors(a, n), t->cell_noise = take_vectors(a, p);
    t->sum = take_vectors(a, 1), t->product = take_vectors(a, 1), t->lost = take_vectors(a, 1);
    t->adjoint = take_vectors(a, n), t->curvature = take_vectors(a, own * n * n);
    t->map = take_vectors(a, own * m * n), t->noise = take_vectors(a, own * m * m), t->intercept = take_vectors(a, m);
    t->tape = take_vectors(a, (job->verb == KA_SMOOTH ? job->steps : 1) * lanes_tape_size(n, p, table));
    t->work = take_vectors(a, 3 * m);
}

static void gather(const tile *t, const ka_array *stack, idx step, idx rows, idx cols, vec *out, idx down, idx map_t)
{
    EACH (lane, stack->per_series ? LANES : 1) {
        const double *in = entry(&t->source[lane], stack, step);
        EACH (i, rows)
            EACH (j, cols) {
                double value = in ? in[i * cols + j] : 0;
                if (stack->per_series) LANE(out[i * down + j * map_t], lane) = value;
                else out[i * down + j * map_t] = splat(value);
            }
    }
}

static bool offsets_vary(const ka_model *model)
{
    return model->state_offset.per_step || model->obs_offset.per_step || model->inputs;
}

static NOINLINE void read_coefficients(tile *t, idx step, bool varying)
{
    const ka_model *model = &t->job->model;
    idx n = t->n, p = t->p, m = n + p;
#define READ(name, ...)                                                                                                \
    if ((model->name.per_step != 0) == varying) gather(t, &model->name, step, __VA_ARGS__)
    if (!t->table) {
        READ(transition, n, n, t->map, n, 1);
        READ(observation, p, n, t->map + n * n, n, 1);
        READ(process_cov, n, n, t->noise, m, 1);
        READ(obs_cov, p, p, t->noise + n * m + n, m, 1);
        READ(cross_cov, n, p, t->noise + n * m, 1, m);
    }
#undef READ
    if (offsets_vary(model) == varying)
        EACH (lane, LANES) {
            double *intercept = (double *)t->work;
            EACH (i, m) intercept[i] = 0;
            add_known_terms(&t->source[lane], step, n, intercept, 1, &model->state_offset, &model->state_input);
            add_known_terms(&t->source[lane], step, p, intercept + n, 1, &model->obs_offset, &model->obs_input);
            EACH (i, m) LANE(t->intercept[i], lane) = intercept[i];
        }
}

void tile_begin(tile *t)
{
    read_coefficients(t, 0, false);
    t->busy_from = 0, t->busy_until = t->job->data.single ? 0 : t->last;
    EACH (lane, LANES) {
        t->busy_from = most(t->busy_from, t->begin[lane]);
        t->busy_until = least(t->busy_until, least(t->end[lane], t->source[lane].end));
    }
}

static bool matrices_vary(const ka_model *m)
{
    return m->transition.per_step || m->observation.per_step || m->process_cov.per_step || m->obs_cov.per_step ||
           m->cross_cov.per_step;
}

/* A step's numbers: a vector for each where they are the lanes' own, and else one for all. */
typedef struct {
    const double *transition, *observation, *cov, *gain, *precision, *filter_gain;
} step_view;

#define GET(part, i) (shared ? splat(s.part[i]) : load(s.part + (i) * LANES))

INLINE step_view view_step(const tile *t, idx n, idx p, const bool shared, idx step, const vec *record)
{
    idx unit = shared ? 1 : LANES;
    const double *gains = shared ? t->table + step * gains_size(n, p) : (const double *)(record + n + p);
    step_view s = {(const double *)t->map, (const double *)(t->map + (shared ? 0 : n * n)), gains,
                   gains + n * n * unit};
    if (shared) {
        s.transition = entry(t->source, &t->job->model.transition, step);
        s.observation = entry(t->source, &t->job->model.observation, step);
    }
    s.precision = s.gain + p * (n + p) * unit;
    s.filter_gain = s.precision + p * unit;
    return s;
}

INLINE mask active_at(vec begin, vec end, idx step)
{
    return (splat((double)step) >= begin) & (splat((double)step) < end);
}

INLINE vec as_vector(const idx *steps)
{
    double values[LANES];
    EACH (lane, LANES) values[lane] = (double)steps[lane];
    return load(values);
}

INLINE bool all_busy(const tile *t, idx step) { return step >= t->busy_from && step < t->busy_until; }

INLINE vec read_cell(const tile *t, idx step, idx cell)
{
    const ka_data *data = &t->job->data;
    vec y = splat(0);
    if (all_busy(t, step)) {
        idx offset = step * data->per_step + cell * data->per_cell;
        /* Short series end before the hardware sees a pattern, so fetch the next tile's data as this one's are read. */
        PREFETCH((const void *)((uintptr_t)t->source[0].cells + (uintptr_t)(LANES * (data->per_series + offset))));
        UNROLLED (lane, LANES) LANE(y, lane) = *(const double *)(t->source[lane].cells + offset);
    } else {
        EACH (lane, LANES) LANE(y, lane) = datum(&t->source[lane], step, cell);
    }
    return y;
}

/* Write `count` entries as row `step` of each active lane's part of a result. */
INLINE void write_row(const tile *t, double *result, idx step, idx count, const vec *values)
{
    const idx per_series = t->job->steps * count;
    double *out = result + step * count;
    if (all_busy(t, step)) {
        out += t->source[0].index * per_series;
        UNROLLED (lane, LANES)
            EACH (i, count) out[lane * per_series + i] = ((const double *)values)[i * LANES + lane];
        return;
    }
    EACH (lane, LANES)
        if (step >= t->begin[lane] && step < t->end[lane])
            EACH (i, count) out[t->source[lane].index * per_series + i] = ((const double *)values)[i * LANES + lane];
}

INLINE void write_cov(const tile *t, idx n, idx step, const vec *cov)
{
    if (t->job->out.cov) write_row(t, t->job->out.cov, step, n * n, cov);
    if (!t->job->out.var) return;
    vec variances[MOST_STATES];
    EACH (i, n) variances[i] = cov[i * n + i];
    write_row(t, t->job->out.var, step, n, variances);
}

INLINE void require(tile *t, mask active, mask holds)
{
    *t->lost = pick(active, pick(holds, *t->lost, splat(1)), *t->lost);
}

/* out (rows, cols) = left (rows, depth) right', where right is (cols, depth) */
INLINE void times_transposed(idx rows, idx cols, idx depth, vec *out, const vec *left, const vec *right)
{
    EACH (i, rows)
        EACH (j, cols) {
            vec sum = left[i * depth] * right[j * depth];
            for (idx k = 1; k < depth; k++) sum = add_mul(sum, left[i * depth + k], right[j * depth + k]);
            out[i * cols + j] = sum;
        }
}

static NOINLINE void take_logarithms(tile *t)
{
    EACH (lane, LANES) {
        double product = LANE(*t->product, lane);
        if (product > 1e-60 && product < 1e60) continue;
        if (!(product > 1e-290 && product < 1e290)) LANE(*t->lost, lane) = 1;
        LANE(*t->sum, lane) += log(product);
        LANE(*t->product, lane) = 1;
    }
}

/* Find the step's gains, keep them in `gains`, and move the covariance on. */
INLINE void step_cov(tile *t, idx n, idx p, idx step, mask active, const vec *y, vec *gains, bool varies, bool reports)
{
    const idx m = n + p;
    const vec limit = splat(t->limit), *G = t->map;
    vec *P = gains, *gain = P + n * n, *precision = gain + p * m, *filter_gain = precision + p;
    vec spread[MOST_JOINT * MOST_STATES], joint[MOST_JOINT * MOST_JOINT], size[MOST_JOINT],
        filtered[MOST_STATES * MOST_STATES];
    EACH (i, n * n) filtered[i] = P[i] = t->cov[i];
    times_transposed(m, n, n, spread, G, P);
    EACH (i, m) {
        size[i] = t->noise[i * m + i];
        EACH (k, n) size[i] = add_mul(size[i], G[i * n + k] * G[i * n + k], t->high[k]);
        EACH (j, i + 1) {
            vec sum = t->noise[i * m + j];
            EACH (k, n) sum = add_mul(sum, spread[i * n + k], G[j * n + k]);
            joint[i * m + j] = joint[j * m + i] = sum;
        }
    }
    EACH (j, p) {
        const idx c = n + j;
        mask seen = active & (y[j] == y[j]);
        vec variance = joint[c * m + c];
        require(t, active, (varies ? t->noise[c * m + c] : t->cell_noise[j]) * limit > size[c]);
        require(t, seen, variance * limit > size[c]);
        precision[j] = pick(seen, 1 / variance, splat(0));
        *t->sum += pick(seen, splat(LOG_2PI), splat(0));
        *t->product *= pick(seen, variance, splat(1));
        EACH (i, m) gain[j * m + i] = joint[c * m + i] * precision[j];
        EACH (i, m)
            if (i < n || i > c)
                EACH (k, i + 1)
                    if (k < n || k > c)
                        joint[k * m + i] = joint[i * m + k] =
                            sub_mul(joint[i * m + k], gain[j * m + i], joint[c * m + k]);
        if (!reports || t->job->verb != KA_FILTER) continue;
        EACH (i, n) {
            filter_gain[j * n + i] = spread[c * n + i] * precision[j];
            for (idx k = c + 1; k < m; k++)
                spread[k * n + i] = sub_mul(spread[k * n + i], gain[j * m + k], spread[c * n + i]);
            EACH (k, i + 1)
                filtered[k * n + i] = filtered[i * n + k] =
                    sub_mul(filtered[i * n + k], filter_gain[j * n + i], spread[c * n + k]);
        }
    }
    if (RARELY(sum_lanes(pick((*t->product > splat(1e-60)) & (*t->product < splat(1e60)), splat(0), splat(1))) != 0))
        take_logarithms(t);
    if (reports) write_cov(t, n, step, filtered);
    EACH (i, n) {
        vec variance = joint[i * m + i];
        if (reports) require(t, active, filtered[i * n + i] * limit >= t->high[i]);
        require(t, active, (variance * limit >= size[i]) & (variance < t->low[i] * limit));
        t->high[i] = pick(active & (variance > t->high[i]), variance, t->high[i]);
        t->low[i] = pick(active & (variance < t->low[i]) & (variance > splat(0)), variance, t->low[i]);
        EACH (k, n) t->cov[i * n + k] = pick(active, joint[i * m + k], P[i * n + k]);
    }
}

/* out (rows) = start + matrix (rows, n) x */
#define APPLY(out, rows, start, part, x)                                                                               \
    EACH (i, rows) {                                                                                                   \
        vec sum = (start)[i];                                                                                          \
        EACH (k, n) sum = add_mul(sum, GET(part, i * n + k), (x)[k]);                                                  \
        (out)[i] = sum;                                                                                                \
    }

INLINE void forward(tile *t, idx n, idx p, const bool shared, idx first, idx last)
{
    const ka_job *job = t->job;
    const idx m = n + p;
    const bool varies = matrices_vary(&job->model), reads = (varies && !shared) || offsets_vary(&job->model);
    const bool smooths = job->verb == KA_SMOOTH, reports = job->out.mean && !smooths && job->first == 0;
    const vec begin = as_vector(t->begin), end = as_vector(t->end);
    vec in_registers[3 * MOST_JOINT];
    vec *joint = IS_CONSTANT(n) ? in_registers : t->work, *y = joint + m, *estimate = y + p;
    for (idx step = first; step < last; step++) {
        if (reads) read_coefficients(t, step, true);
        mask active = active_at(begin, end, step);
        vec *record = t->tape + (smooths ? step * lanes_tape_size(n, p, shared) : 0), *mean = record,
            *weighted = record + n;
        EACH (j, p) y[j] = read_cell(t, step, j);
        if (!shared) step_cov(t, n, p, step, active, y, record + n + p, varies, reports);
        step_view s = view_step(t, n, p, shared, step, record);
        EACH (i, n) estimate[i] = mean[i] = t->mean[i];
        if (s.transition) APPLY(joint, n, t->intercept, transition, mean)
        else
            EACH (i, n) joint[i] = t->intercept[i];
        APPLY(joint + n, p, t->intercept + n, observation, mean)
        EACH (j, p) {
            vec error = pick(active & (y[j] == y[j]), y[j] - joint[n + j], splat(0));
            weighted[j] = error * GET(precision, j);
            *t->sum = add_mul(*t->sum, error, weighted[j]);
            EACH (i, m)
                if (i < n || i > n + j) joint[i] = add_mul(joint[i], error, GET(gain, j * m + i));
            if (reports && job->verb == KA_FILTER)
                EACH (i, n) estimate[i] = add_mul(estimate[i], error, GET(filter_gain, j * n + i));
        }
        if (reports) write_row(t, job->out.mean, step, n, estimate);
        EACH (i, n) t->mean[i] = pick(active, joint[i], mean[i]);
    }
}

/* N⁻ = C'F⁻¹C + L'N L,  V = P - P N⁻ P */
INLINE void smooth_cov(tile *t, idx n, idx p, idx step, mask active, const vec *gains)
{
    const idx m = n + p;
    const vec *P = gains, *gain = P + n * n, *precision = gain + p * m;
    vec white[MOST_CELLS * MOST_STATES], turned[MOST_STATES * MOST_STATES]; /* Λ⁻¹C and L' */
    vec half[MOST_STATES * MOST_STATES], whole[MOST_STATES * MOST_STATES], *N = t->curvature;
    EACH (i, n) {
        EACH (j, p) {
            white[j * n + i] = t->map[(n + j) * n + i];
            EACH (k, j) white[j * n + i] = sub_mul(white[j * n + i], gain[k * m + n + j], white[k * n + i]);
        }
        EACH (k, n) {
            turned[i * n + k] = t->map[k * n + i];
            EACH (j, p) turned[i * n + k] = sub_mul(turned[i * n + k], gain[j * m + k], white[j * n + i]);
        }
    }
    times_transposed(n, n, n, half, turned, N);
    times_transposed(n, n, n, whole, half, turned);
    EACH (i, n)
        EACH (k, i + 1) {
            vec sum = whole[i * n + k];
            EACH (j, p) sum = add_mul(sum, white[j * n + i] * precision[j], white[j * n + k]);
            N[i * n + k] = N[k * n + i] = pick(active, sum, N[i * n + k]);
        }
    times_transposed(n, n, n, half, P, N);
    times_transposed(n, n, n, whole, half, P);
    EACH (i, n) {
        vec size = P[i * n + i];
        EACH (k, n) size = add_mul(size, P[i * n + k] * N[k * n + k], P[i * n + k]);
        EACH (k, i + 1) half[i * n + k] = half[k * n + i] = P[i * n + k] - whole[i * n + k];
        require(t, active, half[i * n + i] * splat(t->limit) >= size);
    }
    write_cov(t, n, step, half);
}

INLINE void backward(tile *t, idx n, idx p, const bool shared, idx first, idx last)
{
    const ka_job *job = t->job;
    const idx m = n + p;
    const bool reads = !shared && matrices_vary(&job->model);
    const vec begin = as_vector(t->begin), end = as_vector(t->end);
    vec in_registers[2 * MOST_JOINT];
    vec *joint = IS_CONSTANT(n) ? in_registers : t->work, *estimate = joint + m; /* (r, u) */
    for (idx step = last - 1; step >= first; step--) {
        if (reads) read_coefficients(t, step, true);
        mask active = active_at(begin, end, step);
        const vec *record = t->tape + step * lanes_tape_size(n, p, shared);
        step_view s = view_step(t, n, p, shared, step, record);
        EACH (i, n) joint[i] = t->adjoint[i];
        for (idx j = p - 1; j >= 0; j--) {
            vec sum = record[n + j];
            EACH (i, m)
                if (i < n || i > n + j) sum = sub_mul(sum, GET(gain, j * m + i), joint[i]);
            joint[n + j] = sum;
        }
        EACH (k, n) {
            vec sum = splat(0);
            if (s.transition)
                EACH (i, n) sum = add_mul(sum, GET(transition, i * n + k), joint[i]);
            EACH (j, p) sum = add_mul(sum, GET(observation, j * n + k), joint[n + j]);
            t->adjoint[k] = pick(active, sum, joint[k]);
        }
        APPLY(estimate, n, record, cov, t->adjoint)
        write_row(t, job->out.mean, step, n, estimate);
        if (!shared && (job->out.cov || job->out.var)) smooth_cov(t, n, p, step, active, record + n + p);
    }
}

#define DEFINE(pass, N, P)                                                                                             \
    static NOINLINE void pass##_##N##_##P(tile *t, idx first, idx end)                                                 \
    {                                                                                                                  \
        if (t->table) pass(t, N, P, true, first, end);                                                                 \
        else pass(t, N, P, false, first, end);                                                                         \
    }
#define DEFINE_BOTH(N, P) DEFINE(forward, N, P) DEFINE(backward, N, P)
SHAPES(DEFINE_BOTH)

void lanes_forward(tile *t, idx first, idx end)
{
#define CHOOSE_FORWARD(N, P)                                                                                           \
    if (t->n == N && t->p == P) forward_##N##_##P(t, first, end);                                                      \
    else
    SHAPES(CHOOSE_FORWARD) forward(t, t->n, t->p, true, first, end);
}

void lanes_backward(tile *t, idx first, idx end)
{
#define CHOOSE_BACKWARD(N, P)                                                                                          \
    if (t->n == N && t->p == P) backward_##N##_##P(t, first, end);                                                     \
    else
    SHAPES(CHOOSE_BACKWARD) backward(t, t->n, t->p, true, first, end);
}
