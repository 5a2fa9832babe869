/* The forward verbs: log-likelihood, prediction and filtering. */
#include "verbs/verbs.h"

static bool careful_row(engine *e, bool reports, idx end)
{
    const ka_job *job = e->job;
    idx t = e->now.step;
    if (!engine_careful_step(e, reports ? report_estimand(&e->report, t) : NULL, false, end)) return false;
    if (reports && job->verb == KA_FILTER && !engine_report(e, t - job->first, t, &e->careful.link, e->careful.reach))
        return false;
    engine_consider_handover(e);
    return true;
}

/* The kernel writes into the window's buffers, and the report takes each step from there. */
static idx reported_rows(engine *e, idx end, trace out)
{
    const ka_job *job = e->job;
    idx n = e->n, size = fast_state_size(n);
    if (!e->saved) {
        e->window_mean = take_doubles(&e->arena, e->window.capacity * n);
        e->window_cov = take_doubles(&e->arena, e->window.capacity * n * n);
        e->saved = take_doubles(&e->arena, size);
        if (!engine_has_memory(e)) return -1;
    }
    progress before = e->now;
    memcpy(e->saved, e->fast.work, (size_t)size * sizeof(double));
    out.mean = e->window_mean;
    out.cov = job->out.cov || job->out.var ? e->window_cov : NULL;
    idx alarm = engine_fast_steps(e, end, &out);
    EACH (i, e->now.step - before.step) {
        idx t = before.step + i;
        if (report_state(&e->report, t - job->first, t, out.mean + i * n, out.cov ? out.cov + i * n * n : NULL,
                         &e->fast))
            continue;
        memcpy(e->fast.work, e->saved, (size_t)size * sizeof(double));
        e->now = before;
        e->now.patience = most(before.patience, i + 1);
        return before.step;
    }
    return alarm;
}

static bool fast_rows(engine *e, bool reports, idx end)
{
    const ka_job *job = e->job;
    idx n = e->n, p = e->window.p, t = e->now.step, alarm;
    if (!engine_load(e, t, t, end)) return false;
    trace out = {.filtered = reports && job->verb == KA_FILTER};
    if (job->out.step_loglike) out.loglike = step_share(e, job->out.step_loglike, t, 1);
    if (job->out.white) out.white = step_share(e, job->out.white, t, p);
    if (reports && (job->target != KA_STATE || job->out.var || (job->out.cov && e->fast.has_floor))) {
        alarm = reported_rows(e, end, out);
    } else {
        if (reports) out.mean = step_share(e, job->out.mean, t, n);
        if (reports) out.cov = step_share(e, job->out.cov, t, n * n);
        alarm = engine_fast_steps(e, end, &out);
    }
    return e->status.code == KA_OK && (alarm < 0 || engine_turn_careful(e));
}

bool filter_until(engine *e, idx end)
{
    const ka_job *job = e->job;
    while (e->now.step < end) {
        bool reports = job->out.mean && e->now.step >= job->first;
        idx stop = job->out.mean && !reports ? least(end, job->first) : end;
        if (!(e->now.careful ? careful_row(e, reports, stop) : fast_rows(e, reports, stop))) return false;
    }
    return true;
}

static bool filter_alone(void *unused, engine *e)
{
    (void)unused;
    if (!engine_start(e, 0) || !filter_in_stretches(e, forward_end(e)) || !filter_until(e, forward_end(e)))
        return false;
    write_loglike(e);
    return true;
}

void run_filter(engine *e, idx begin, idx end) { run_many(e, begin, end, (series_verb){NULL, filter_alone, NULL}); }
