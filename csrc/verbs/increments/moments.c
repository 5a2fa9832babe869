/* Smoothed and forecast moments, from the columns. Covariances are summed in the results themselves. */
#include "engine/report.h"
#include "verbs/increments/increments.h"

/* out (q) = the target at a state that has no regressors */
static void read_target(const increments *x, double *out, const double *state)
{
    const invariant_model *m = &x->model;
    if (x->job->target == KA_STATE) copy_exactly(m->n, out, state);
    else
        EACH (j, x->job->model.outputs) out[j] = dot(m->n, row(m->readout, j), state);
}

/* sum (count) += scale a b, with b a single number unless `each` */
INLINE void add_products(idx count, double *sum, double scale, const double *a, const double *b, bool each)
{
    idx j = 0;
    for (; j + LANES <= count; j += LANES)
        store(sum + j, add_mul(load(sum + j), splat(scale) * load(a + j), each ? load(b + j) : splat(*b)));
    vec last = each ? load_some(b + j, count - j) : splat(*b);
    store_some(sum + j, count - j,
               add_mul(load_some(sum + j, count - j), splat(scale) * load_some(a + j, count - j), last));
}

/* spread += sign v v', or its diagonal */
static void add_square(const prediction *f, double *spread, double sign, const double *v)
{
    if (f->size == f->q) add_products(f->q, spread, sign, v, v, true);
    else
        EACH (i, f->q) add_products(f->q, spread + i * f->q, sign, v, v + i, false);
}

INLINE idx diagonal_at(const prediction *f, idx j) { return f->size == f->q ? j : j * f->q + j; }

bool prediction_open(prediction *f, increments *x)
{
    const invariant_model *m = &x->model;
    const ka_job *job = x->job;
    arena *a = &x->of_series;
    idx q = target_size(job), size = job->out.cov ? q * q : job->out.var ? q : 0;
    *f = (prediction){q, size, take_doubles(a, size), take_doubles(a, q), take_doubles(a, q), take_doubles(a, q)};
    double *spread = take_guarded(a, 1, m->n).at;
    bool is_needed = size && (job->target != KA_OBSERVATION || job->steps > x->columns.rows);
    EACH (j, is_needed && !a->failed ? q : 0) {
        EACH (i, m->n) spread[i] = job->target == KA_STATE ? i == j : AT(m->readout, j, i);
        apply_opening_cov(&x->opening, spread);
        read_target(x, f->target, spread);
        f->cov[diagonal_at(f, j)] = f->start[j] = f->target[j];
        EACH (k, size > q ? j : 0) f->cov[j * q + k] = f->cov[k * q + j] = f->target[k];
        if (!increments_tick(x, 50 * (double)(m->n * m->n))) return false;
    }
    return !a->failed;
}

void prediction_step(prediction *f, const increments *x)
{
    EACH (j, x->gains.settled ? 0 : x->model.p) {
        read_target(x, f->target, row(x->gains.increments, j));
        add_square(f, f->cov, -1, f->target);
        read_target(x, f->target, row(x->gains.increments, x->model.p + j));
        add_products(f->q, f->twin_var, 1 / (TWIN_SCALE * TWIN_SCALE), f->target, f->target, true);
    }
}

typedef struct {
    increments *x;
    prediction *f;
    double *mean, *spread; /* the results, from step `first` on */
    idx anchor;            /* the step whose covariance is f->cov */
    mat ahead;             /* (2, m) room */
    double *sizes;         /* (q) of the terms in a variance */
    double error;          /* of the impulses' estimates */
} sums;

INLINE double *spread_at(const sums *s, idx t) { return s->spread + (t - s->x->job->first) * s->f->size; }

static void add_known_parts(const sums *s, idx i, idx t, double *target)
{
    const increments *x = s->x;
    const invariant_model *m = &x->model;
    const ka_model *model = &x->job->model;
    const double *coefficients = column_at(&x->columns, i).coefficients;
    if (x->job->target == KA_STATE) {
        EACH (k, m->regressor_count) target[m->regressors[k]] = coefficients[k];
        return;
    }
    EACH (k, m->regressor_count)
        EACH (j, s->f->q)
            target[j] += entry(&x->source, &model->observation, t)[j * m->n + m->regressors[k]] * coefficients[k];
    if (i == 0) add_known_terms(&x->source, t, s->f->q, target, 1, &model->obs_offset, &model->obs_input);
}

/* Add what column i says of the target at step t. An impulse's goes to the difference between two steps' covariances,
 * which is kept at the step that is farther from the anchor. */
static void add_estimate(sums *s, idx i, idx t, double *target)
{
    const columns *c = &s->x->columns;
    const ka_job *job = s->x->job;
    bool is_first = is_first_impulse(c, i);
    if (!is_impulse(c, i)) {
        if (t < job->first || t == job->steps) return;
        add_known_parts(s, i, t, target);
        if (i) add_square(s->f, spread_at(s, t), 1, target);
        else copy_exactly(s->f->q, s->mean + (t - job->first) * s->f->q, target);
        return;
    }
    idx earlier = t - is_first;
    if (earlier < c->rows) {
        if (earlier >= job->first && job->target != KA_OBSERVATION)
            add_square(s->f, spread_at(s, earlier), is_first ? 1 : -1, target);
    } else if (earlier + 1 < job->steps) {
        add_square(s->f, earlier < s->anchor ? s->f->cov : spread_at(s, earlier + 1), is_first ? -1 : 1, target);
    }
    EACH (j, s->f->q) s->sizes[j] = larger(s->sizes[j], target[j] * target[j]);
}

static bool add_column(sums *s, idx i)
{
    increments *x = s->x;
    const ka_job *job = x->job;
    const columns *c = &x->columns;
    const ka_model *model = &job->model;
    column own = column_at(c, i);
    double *target = s->f->target;
    if (job->verb == KA_SMOOTH && job->target != KA_OBSERVATION) {
        double error = increments_smooth(x, i);
        if (!(error <= MOST_ERROR)) return false;
        if (is_impulse(c, i)) s->error += error;
        EACH (t, c->rows) read_target(x, target, row(x->states, t)), add_estimate(s, i, t, target);
    } else if (job->verb == KA_SMOOTH && !is_impulse(c, i)) {
        EACH (t, c->rows) copy_exactly(s->f->q, target, own.cells + t * s->f->q), add_estimate(s, i, t, target);
    }
    copy_exactly(x->model.n, row(s->ahead, c->rows % 2), own.state);
    for (idx t = c->rows; t <= job->steps; t++) {
        read_target(x, target, row(s->ahead, t % 2)), add_estimate(s, i, t, target);
        double *next = row(s->ahead, 1 - t % 2);
        striped_apply(&x->model.map, 1, one_row(next), from(s->ahead, t % 2, 0));
        if (i == 0) add_known_terms(&x->source, t, x->model.n, next, 1, &model->state_offset, &model->state_input);
        if (!increments_tick(x, (double)(x->model.n * x->model.n))) return false;
    }
    return true;
}

/* From the differences, outwards from the anchor. */
static void accumulate(sums *s)
{
    const ka_job *job = s->x->job;
    const prediction *f = s->f;
    const double one = 1;
    for (idx t = job->target == KA_OBSERVATION ? -1 : s->anchor - 1; t >= job->first; t--)
        add_products(f->size, spread_at(s, t), 1, t + 1 == s->anchor ? f->cov : spread_at(s, t + 1), &one, false);
    for (idx t = s->anchor; t < job->steps; t++)
        add_products(f->size, spread_at(s, t), 1, t == s->anchor ? f->cov : spread_at(s, t - 1), &one, false);
}

/* Where one noise drives the states and the cell reveals it, variances tend to zero, and only their absolute error
 * matters. */
static void find_floors(const sums *s, double *floors)
{
    const invariant_model *m = &s->x->model;
    idx n = m->n, k = 0;
    EACH (i, n + 1) k = AT(m->joint_noise, i, i) > AT(m->joint_noise, k, k) ? i : k;
    const double *noise = row(m->joint_noise, k);
    bool is_one_noise = m->p == 1 && noise[k] > 0;
    EACH (i, n + 1) is_one_noise &= noise[i] * noise[i] >= AT(m->joint_noise, i, i) * noise[k] * (1 - 8 * DBL_EPSILON);
    if (!is_one_noise) return;
    scale_row(n, s->ahead.at, 1 / sqrt(noise[k]), noise);
    EACH (lag, n) {
        read_target(s->x, s->f->target, row(s->ahead, lag % 2));
        EACH (j, s->f->q) floors[j] = larger(floors[j], FLOOR_SHARE * s->f->target[j] * s->f->target[j]);
        striped_apply(&m->map, 1, from(s->ahead, 1 - lag % 2, 0), from(s->ahead, lag % 2, 0));
    }
}

static void make_known(const prediction *f, double *spread, idx j)
{
    spread[diagonal_at(f, j)] = 0;
    EACH (k, f->size > f->q ? f->q : 0) spread[j * f->q + k] = spread[k * f->q + j] = 0;
}

/* Whether each variance stands clear of its error. `errors` (q) has the twin's part. */
static bool variances_keep_digits(const sums *s, double *errors, double *floors)
{
    const ka_job *job = s->x->job;
    const prediction *f = s->f;
    double share = s->x->model.roughness * (2 * DBL_EPSILON * sqrt((double)job->steps) + s->error);
    find_floors(s, floors);
    EACH (j, f->q) errors[j] += share * larger(larger(s->sizes[j], f->start[j]), floors[j] / FLOOR_SHARE);
    EACH (side, 2) { /* a sum's error is that of its terms from the anchor on */
        double *highest = f->target;
        EACH (j, f->q) highest[j] = 0;
        for (idx t = s->anchor - side; t >= job->first && t < job->steps; t += side ? -1 : 1) {
            if (job->target == KA_OBSERVATION && side) break;
            double *spread = spread_at(s, t);
            EACH (j, f->q) {
                double variance = spread[diagonal_at(f, j)];
                double error = errors[j] + share * (highest[j] = larger(highest[j], variance));
                if (RARELY(!(error <= MOST_ERROR * larger(floors[j], variance) && variance < 1e300))) return false;
                if (RARELY(variance <= 16 * DBL_EPSILON / FLOOR_SHARE * floors[j])) spread[diagonal_at(f, j)] = 0;
            }
        }
    }
    return true;
}

/* A seen cell is known, and one after the last has noise of its own. */
static void finish_observations(const sums *s)
{
    const increments *x = s->x;
    const prediction *f = s->f;
    const double *R = entry(&x->source, &x->job->model.obs_cov, 0);
    for (idx t = x->job->first; t < x->job->steps; t++)
        EACH (j, f->q) {
            double y = t < x->columns.rows ? datum(&x->source, t, j) : NAN;
            if (!isnan(y)) s->mean[(t - x->job->first) * f->q + j] = y;
            if (!f->size) continue;
            if (!isnan(y)) make_known(f, spread_at(s, t), j);
            if (t < x->columns.rows || !R) continue;
            if (f->size == f->q) spread_at(s, t)[j] += R[j * f->q + j];
            else
                EACH (k, f->q) spread_at(s, t)[j * f->q + k] += R[j * f->q + k];
        }
}

bool report_by_increments(increments *x, prediction *f)
{
    const ka_job *job = x->job;
    const columns *c = &x->columns;
    idx q = f->q, count = job->steps - job->first;
    double *spread = job->out.cov ? job->out.cov : job->out.var, *errors = take_doubles(&x->of_series, 3 * q);
    sums s = {x,
              f,
              job->out.mean + x->source.result_row * q,
              spread ? spread + x->source.result_row * f->size : NULL,
              most(job->first, c->rows),
              take_guarded(&x->of_series, 2, x->model.n + x->model.p)};
    if (x->of_series.failed || !add_column(&s, 0) || !all_below(count * q, s.mean, 1e300, false)) return false;
    if (f->size) {
        s.sizes = errors + q;
        memset(s.spread, 0, (size_t)(count * f->size) * sizeof(double));
        EACH (j, q) errors[j] = x->model.roughness * fabs(f->start[j] - f->twin_var[j] - f->cov[diagonal_at(f, j)]);
        for (idx i = c->firsts; i < c->count; i++)
            if (is_impulse(c, i) && !add_column(&s, i)) return false;
        accumulate(&s);
        for (idx i = c->unknowns; i < c->lasts; i++)
            if (!add_column(&s, i)) return false;
        if (!variances_keep_digits(&s, errors, errors + 2 * q)) return false;
    }
    if (job->target == KA_OBSERVATION) finish_observations(&s);
    return true;
}
