/* Whether a series suits the increments, and its forward pass. */
#include "base/interruption.h"
#include "engine/posterior.h"
#include "verbs/increments/prediction.h"

/* Below so many states the covariance form is as fast. */
enum { FEWEST_STATES = 12, MOST_DOUBLES = 1 << 27 };

/* A smoothed deviation is taken to be this share of a predicted one. */
#define SMOOTHED_SHARE 2e-3

static bool is_running(const ka_job *job)
{
    return (job->verb == KA_FILTER || job->verb == KA_PREDICT) && job->first == 0 && job->out.mean;
}

ka_reason increments_suit(const ka_job *job, const ka_extras *extras)
{
    const ka_model *m = &job->model;
    const ka_results *out = &job->out;
    bool has_verb = job->verb == KA_LOGLIKE || job->verb == KA_SMOOTH || job->verb == KA_PREDICT ||
                    (job->verb == KA_FILTER && job->target != KA_OBSERVATION) ||
                    (job->verb == KA_SCORE && extras->wanted);
    bool has_more = out->step_loglike || (out->white && !is_running(job)) || out->lag_one || job->start || job->later ||
                    job->data.first || extras->horizon;
    if (job->precision == KA_CAREFUL || extras->smoother) return KA_ASKED;
    if (m->states < FEWEST_STATES) return KA_FEW_STATES;
    if (!has_verb || has_more || job->target > KA_OBSERVATION) return KA_OTHER_RESULTS;
    bool varies = m->transition.per_step || m->process_cov.per_step || m->obs_cov.per_step || m->cross_cov.per_step;
    return varies || !m->transition.data || !m->observation.data ? KA_VARYING : KA_NO_REASON;
}

void increments_close(increments *x)
{
    arena_free(&x->of_model), arena_free(&x->of_series);
    x->seen = NULL;
}

bool increments_tick(increments *x, double effort)
{
    return !(x->interrupted |= should_stop(&x->effort, effort, x->job->interrupted, x->job->context));
}

static double effort_of_step(const invariant_model *m)
{
    return 100 + (double)m->n * (double)(m->map.dense.at ? m->n : 8 * (1 + m->map.stripe_count));
}

bool increments_advance(increments *x, idx t, idx count)
{
    if (t > x->opening.steps) gains_advance(&x->gains);
    return x->gains.drift * x->model.roughness <= MOST_ERROR &&
           increments_tick(x, (double)(2 * x->model.p + count) * effort_of_step(&x->model));
}

static bool has_one_model(const ka_model *m)
{
    return !(m->transition.per_series || m->observation.per_series || m->observation.per_step ||
             m->process_cov.per_series || m->obs_cov.per_series || m->cross_cov.per_series || m->prior_cov.per_series ||
             m->prior_flat.per_series);
}

static ka_reason open_model(increments *x, const bool *seen, idx rows)
{
    const ka_job *job = x->job;
    size_t bytes = (size_t)job->model.outputs * sizeof(bool);
    if (x->seen && has_one_model(&job->model) && !memcmp(x->seen, seen, bytes)) return x->reason;
    arena_free(&x->of_model);
    if (!(x->seen = arena_take(&x->of_model, job->model.outputs, sizeof(bool)))) return KA_TOO_LONG;
    memcpy(x->seen, seen, bytes);
    bool reads_weights = job->out.mean && job->target != KA_STATE;
    x->reason = invariant_open(&x->model, &x->of_model, &x->source, seen, rows, reads_weights ? job->first : job->steps,
                               job->steps);
    if (!x->reason && !flat_opening_open(&x->opening, &x->of_model, &x->model)) x->reason = KA_UNDETERMINED;
    return x->reason;
}

/* Each costs a pass of means, and the Gram-Schmidt their square. */
static idx most_unknowns(const ka_job *job)
{
    idx n = job->model.states;
    return job->out.cov && job->target == KA_STATE ? n / 8 : least(2 * n, n * n / 48);
}

double increments_smooth(increments *x, idx i)
{
    const columns *c = &x->columns;
    const invariant_model *m = &x->model;
    if (!x->first) {
        x->adjoints = take_guarded(&x->of_series, c->rows, m->n + m->p);
        x->states = take_guarded(&x->of_series, c->rows + 1, m->n + m->p);
        x->first = take_guarded(&x->of_series, 1, m->n + m->p).at;
    }
    if (x->of_series.failed || !increments_tick(x, 3 * (double)c->rows * effort_of_step(m))) return INFINITY;
    double error = smooth_column(c, i, x->adjoints, x->states, x->first);
    if (i > 0) return error;
    /* The data have their own rounding, as on any path, and may lie far from the model. */
    double cells = (double)(c->rows * m->p), finest = INFINITY;
    EACH (j, m->p) finest = smaller(finest, AT(x->gains.roots, j, m->n + j));
    double typical = sqrt(dot(c->rows * m->p, column_at(c, 0).white, column_at(c, 0).white) / cells);
    return error / (SMOOTHED_SHARE * sqrt(cells) * (1 + typical + 1e-5 * c->largest_cell / finest));
}

static ka_reason take_columns(increments *x, idx rows, idx gaps)
{
    const ka_job *job = x->job;
    prediction f = {0};
    if (!columns_open(&x->columns, &x->of_series, &x->gains, &x->source, rows, gaps,
                      wants_covariances(job) || job->verb == KA_SCORE) ||
        (job->out.mean && !prediction_open(&f, x)))
        return KA_DIGITS_AT_RISK;
    columns_begin(&x->columns);
    for (idx t = x->opening.steps; t < rows; t++) {
        if (!increments_advance(x, t, x->columns.count)) return KA_DIGITS_AT_RISK;
        prediction_step(&f, x);
        columns_step(&x->columns, t);
    }
    if (!columns_finish(&x->columns)) return KA_UNDETERMINED;
    bool is_done = job->out.mean ? report_by_increments(x, &f) : job->verb != KA_SCORE || score_by_increments(x);
    return is_done ? KA_NO_REASON : KA_DIGITS_AT_RISK;
}

static ka_reason run_series(increments *x)
{
    const ka_job *job = x->job;
    const series *s = &x->source;
    const invariant_model *m = &x->model;
    idx all = job->model.outputs, rows = 0, cells = 0;
    bool *seen = arena_take(&x->of_series, all, sizeof(bool));
    EACH (t, seen ? least(s->end, job->steps) : 0)
        EACH (j, all)
            if (!isnan(datum(s, t, j))) seen[j] = true, rows = t + 1, cells++;
    if (!rows) return KA_UNDETERMINED;
    if (!is_running(job) && job->verb != KA_SMOOTH && job->out.mean && (job->verb == KA_FILTER || rows > job->first))
        return KA_OTHER_RESULTS;
    idx p = 0;
    EACH (j, all) p += seen[j];
    idx gaps = rows * p - cells;
    if (gaps > most_unknowns(job)) return KA_MANY_GAPS;
    ka_reason reason = open_model(x, seen, rows);
    if (reason) return reason;
    idx unknowns = gaps + m->regressor_count;
    if (unknowns > most_unknowns(job)) return KA_MANY_GAPS;
    if (rows * p <= m->d + unknowns || rows <= x->opening.steps) return KA_UNDETERMINED;
    if (job->target == KA_OBSERVATION && job->verb == KA_SMOOTH && p < all) return KA_OTHER_RESULTS;
    bool smooths = job->verb == KA_SCORE || (job->verb == KA_SMOOTH && job->target != KA_OBSERVATION);
    if (rows > MOST_DOUBLES / (2 * p * (1 + 2 * p + unknowns) + smooths * (2 + p) * (m->n + p))) return KA_TOO_LONG;

    if (!gains_open(&x->gains, &x->of_series, &x->opening, smooths ? rows : 0)) return KA_DIGITS_AT_RISK;
    prediction f;
    reason = !is_running(job)         ? take_columns(x, rows, gaps)
             : prediction_open(&f, x) ? filter_by_increments(x, &f)
                                      : KA_DIGITS_AT_RISK;
    if (!reason && job->out.loglike) job->out.loglike[s->index] = 0 - deviance_value(x->columns.total) / 2;
    return reason;
}

ka_reason increments_run(increments *x, idx index)
{
    if (x->focus && focus_on(x->focus, index).code != KA_OK) return KA_TOO_LONG;
    x->source = series_at(x->job, index);
    x->source.result_row = x->focus ? x->focus->result_row : index * (x->job->steps - x->job->first);
    x->first = NULL;
    ka_reason reason = run_series(x);
    if (x->focus && !reason) focus_deliver(x->focus, -1);
    if (reason && !x->reason) increments_close(x); /* its workspace may not be finite */
    arena_free(&x->of_series);
    return reason;
}
