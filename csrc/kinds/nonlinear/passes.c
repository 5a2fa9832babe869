#include "kinds/nonlinear/passes.h"

#include "base/interruption.h"
#include "stream/solo.h"
#include "stream/stream.h"

/* What a step counts for between looks at Ctrl-C. A compiled function may be slow. */
#define STEP_EFFORT 1e5

typedef struct {
    const ka_job *job;
    const ka_extras *extras;
    series source;
    lineariser *lineariser;
    solo solo;
    double *cells; /* (p) */
    double effort;
    ka_status status;
} pass;

static bool goes_on(pass *ps, ka_code code, idx step)
{
    if (code == KA_OK && should_stop(&ps->effort, STEP_EFFORT, ps->job->interrupted, ps->job->context))
        code = KA_INTERRUPTED;
    ps->status.code = code, ps->status.series = ps->source.index, ps->status.step = step;
    return code == KA_OK;
}

/* Returns whether any cell is seen. */
static bool read_row(pass *ps, idx t)
{
    bool is_seen = false;
    EACH (j, ps->job->model.outputs) is_seen |= !isnan(ps->cells[j] = datum(&ps->source, t, j));
    return is_seen;
}

/* Of step t in the results. */
static idx row_in_results(const pass *ps, idx t)
{
    return ps->source.index * (ps->job->steps - ps->job->first) + t - ps->job->first;
}

/* Write what was last found for one side, with its angles turned towards `seen`, if that is given. */
static void keep(const pass *ps, const lineariser *l, ka_side side, idx t, const double *mean, const double *seen)
{
    const ka_affine to = ps->extras->linearised[side], found = l->found[side];
    const idx n = l->n, q = l->sizes[side], at = row_in_results(ps, t);
    if (to.matrix) copy_exactly(q * n, to.matrix + at * q * n, found.matrix);
    if (to.cov) copy_exactly(q * q, to.cov + at * q * q, found.cov);
    if (!to.offset) return;
    copy_exactly(q, to.offset + at * q, found.offset);
    const double *matrix = to.matrix ? found.matrix : entry(&ps->source, &ps->job->model.observation, t);
    EACH (i, seen ? q : 0) to.offset[at * q + i] += turns_towards(l, side, i, seen[i], matrix, found.offset[i], mean);
}

/* The record has the angles' turns, and the slopes that a gap borrowed. */
static void keep_row(const pass *ps, const ka_stream *s, idx t, bool is_linearised)
{
    const ka_affine to = ps->extras->linearised[KA_ROW_SIDE];
    const record r = record_of(s->machine, s->now, 0);
    const idx size = s->model.outputs * s->model.states, p = s->model.outputs, at = row_in_results(ps, t);
    if (!has_functions(s)) {
        if (to.offset) copy_exactly(p, to.offset + at * p, r.cells);
        if (to.cov) copy_exactly(p * p, to.cov + at * p * p, r.coefficients[OBS_COV]);
        return;
    }
    if (is_linearised) keep(ps, s->lineariser, KA_ROW_SIDE, t, NULL, NULL);
    else if (to.matrix) copy_exactly(size, to.matrix + at * size, r.coefficients[OBSERVATION]);
    EACH (j, to.offset ? p : 0)
        if (!isnan(to.offset[at * p + j])) to.offset[at * p + j] = r.coefficients[OBS_OFFSET][j];
}

static void write_state(const pass *ps, idx t, const double *moments)
{
    const ka_job *job = ps->job;
    const idx n = job->model.states;
    const result_row out = result_row_of(&job->out, n, row_in_results(ps, t));
    copy_exactly(n, out.mean, moments);
    if (out.cov) copy_exactly(n * n, out.cov, moments + n);
    EACH (i, out.var ? n : 0) out.var[i] = moments[n + i * n + i];
}

static bool has_series_axis(const ka_model *model)
{
    bool has_one = model->prior_mean.per_series || model->prior_cov.per_series || model->prior_flat.per_series;
    EACH (which, COEFFICIENTS) has_one |= coefficient_of(model, which)->per_series != 0;
    return has_one;
}

static bool filter_series(pass *ps)
{
    const ka_job *job = ps->job;
    const ka_affine *kept = ps->extras->linearised;
    if (has_series_axis(&job->model)) {
        solo_close(&ps->solo);
        ps->solo = (solo){model_of_item(&job->model, ps->source.index), ps->solo.options, false, ps->solo.nonlinear};
    }
    ka_stream *s = solo_lend(&ps->solo, (standing){NULL}, true);
    if (!s) return goes_on(ps, KA_NO_MEMORY, 0);
    s->keeps_row_loglike = false, s->lineariser->skips_gaps = job->target == KA_STATE;
    s->lineariser->first_series = ps->source.index;
    const idx p = job->model.outputs, size = sizeof(double);
    const idx end = job->out.mean || kept[0].offset || kept[1].offset ? job->steps : ps->source.end;
    ka_rows rows = {{(const char *)ps->cells, 0, p * size, size, 0, 1}};
    double so_far = 0;
    EACH (t, end) {
        const bool is_linearised = read_row(ps, t) || job->target != KA_STATE;
        rows.data.inputs.data = entry(&ps->source, &job->data.inputs, t);
        const ka_status status = stream_extend(s, &rows);
        if (status.doubt.kind && !ps->status.doubt.kind)
            ps->status.doubt = status.doubt, ps->status.doubt.series = ps->source.index;
        if (!goes_on(ps, status.code, status.step)) return false;
        if (job->out.step_loglike) {
            const double before = so_far;
            job->out.step_loglike[row_in_results(ps, t)] = (so_far = stream_summary(s, 0).loglike) - before;
        }
        if (job->out.mean) write_state(ps, t, summary_of(s->machine, s->now, 0));
        if (t) keep(ps, s->lineariser, KA_MOVE_SIDE, t - 1, NULL, NULL);
        keep_row(ps, s, t, is_linearised);
    }
    if (job->out.loglike) job->out.loglike[ps->source.index] = stream_summary(s, 0).loglike;
    return true;
}

static bool linearise_series(pass *ps)
{
    const ka_job *job = ps->job;
    lineariser *l = ps->lineariser;
    const idx n = l->n;
    for (idx t = job->first; t < job->steps; t++) {
        const idx at = row_in_results(ps, t);
        const double *mean = job->out.mean + at * n, *u = entry(&ps->source, &job->data.inputs, t);
        const bool wanted[] = {t + 1 < job->steps, read_row(ps, t) || job->target != KA_STATE};
        EACH (side, KA_SIDES) {
            const ka_affine *kept = ps->extras->linearised + side;
            const double *seen = side == KA_ROW_SIDE ? ps->cells : NULL;
            if (!wanted[side] || !kept->offset) continue;
            const ka_code code = kept->matrix ? linearise(l, side, mean, job->out.cov + at * n * n, u, seen) : KA_OK;
            if (!goes_on(ps, code, t)) return false;
            keep(ps, l, side, t, mean, seen ? seen : mean + n);
        }
    }
    return true;
}

static bool add_side(pass *ps, ka_side side, idx t, const double *state, double *out)
{
    lineariser *l = ps->lineariser;
    const ka_model *model = &ps->job->model;
    const double *matrix = entry(&ps->source, side == KA_ROW_SIDE ? &model->observation : &model->transition, t);
    if (l->model->maps[side].value.apply)
        return goes_on(ps, add_function(l, side, state, entry(&ps->source, &ps->job->data.inputs, t), out), t);
    EACH (i, l->sizes[side]) out[i] += dot(l->n, matrix + i * l->n, state);
    return goes_on(ps, all_below(l->sizes[side], out, INFINITY, false) ? KA_OK : KA_OVERFLOW, t);
}

static bool simulate_series(pass *ps)
{
    const ka_job *job = ps->job;
    const idx n = job->model.states, p = job->model.outputs;
    EACH (draw, job->draws)
        EACH (t, job->steps) {
            const idx at = (ps->source.index * job->draws + draw) * job->steps + t;
            double *state = job->out.paths + at * n;
            if (!add_side(ps, KA_ROW_SIDE, t, state, job->out.observations + at * p)) return false;
            if (t + 1 < job->steps && !add_side(ps, KA_MOVE_SIDE, t, state, state + n)) return false;
        }
    return true;
}

ka_status run_nonlinear(const ka_job *job, const ka_extras *extras, int64_t begin, int64_t end)
{
    arena a = {0};
    pass ps = {job, extras, .lineariser = lineariser_open(&a, extras->nonlinear, &job->model)};
    ps.solo = (solo){job->model, {1, 0, job->precision, job->gemm}, false, extras->nonlinear};
    ps.cells = take_doubles(&a, job->model.outputs);
    if (a.failed) ps.status.code = KA_NO_MEMORY;
    for (idx index = begin; index < end && ps.status.code == KA_OK; index++) {
        ps.source = series_at(job, index);
        (job->verb == KA_SIMULATE ? simulate_series : job->verb == KA_SMOOTH ? linearise_series : filter_series)(&ps);
    }
    solo_close(&ps.solo);
    arena_free(&a);
    return ps.status;
}
