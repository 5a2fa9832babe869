/* Smoothed and forecast moments, from the columns. Covariances are summed in the results themselves. */
#include "verbs/increments/prediction.h"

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

static void make_known(const prediction *f, double *spread, idx j)
{
    spread[diagonal_at(f, j)] = 0;
    EACH (k, f->size > f->q ? f->q : 0) spread[j * f->q + k] = spread[k * f->q + j] = 0;
}

/* Whether each variance stands clear of its error. `errors` (q) has the twin's part. */
static bool variances_keep_digits(const sums *s, double *errors)
{
    const ka_job *job = s->x->job;
    const prediction *f = s->f;
    double share = s->x->model.roughness * (2 * DBL_EPSILON * sqrt((double)job->steps) + s->error);
    EACH (j, f->q) errors[j] += share * larger(larger(s->sizes[j], f->start[j]), f->floors[j] / FLOOR_SHARE);
    EACH (side, 2) { /* a sum's error is that of its terms from the anchor on */
        double *highest = f->target;
        EACH (j, f->q) highest[j] = 0;
        for (idx t = s->anchor - side; t >= job->first && t < job->steps; t += side ? -1 : 1) {
            if (job->target == KA_OBSERVATION && side) break;
            double *spread = spread_at(s, t);
            EACH (j, f->q) {
                highest[j] = larger(highest[j], spread[diagonal_at(f, j)]);
                if (RARELY(!accept_variance(f, spread, j, errors[j] + share * highest[j]))) return false;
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
    for (idx t = x->job->first; t < x->job->steps; t++) {
        if (f->size && t >= x->columns.rows) add_cell_noise_to(f, x, spread_at(s, t));
        EACH (j, f->q) {
            double y = t < x->columns.rows ? datum(&x->source, t, j) : NAN;
            if (!isnan(y)) s->mean[(t - x->job->first) * f->q + j] = y;
            if (f->size && !isnan(y)) make_known(f, spread_at(s, t), j);
        }
    }
}

bool report_by_increments(increments *x, prediction *f)
{
    const ka_job *job = x->job;
    const columns *c = &x->columns;
    idx q = f->q, count = job->steps - job->first;
    double *spread = job->out.cov ? job->out.cov : job->out.var, *errors = take_doubles(&x->of_series, 2 * q);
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
        EACH (j, q) errors[j] = x->model.roughness * fabs(f->twin_var[j] - f->cov[diagonal_at(f, j)]);
        for (idx i = c->firsts; i < c->count; i++)
            if (is_impulse(c, i) && !add_column(&s, i)) return false;
        accumulate(&s);
        for (idx i = c->unknowns; i < c->lasts; i++)
            if (!add_column(&s, i)) return false;
        if (!variances_keep_digits(&s, errors)) return false;
    }
    if (job->target == KA_OBSERVATION) finish_observations(&s);
    return true;
}
