/* Predictions from many origins, in one pass. At each, a scout takes a copy of the filter's state on with no data. */
#include "verbs/verbs.h"

typedef struct {
    engine engine;
    ka_job job;
    double *state;
} scout;

/* Report the steps from `first` up to `end`, from row `at` of the results on, given the data before `origin`. */
static bool look_ahead(engine *e, scout *s, idx origin, idx first, idx end, idx at)
{
    engine *own = &s->engine;
    while (e->now.step < origin)
        if (!engine_load(e, e->now.step, e->now.step, e->job->steps) || !filter_until(e, origin)) return false;
    engine_export(e, s->state);
    s->job.first = first, own->window.source.result_row = at;
    if (engine_import(own, s->state) && engine_load(own, origin, origin, s->job.steps) && filter_until(own, end))
        return true;
    e->status = own->status;
    return false;
}

static bool scout_series(engine *e, scout *s, idx index)
{
    const idx horizon = e->extras->horizon, count = e->extras->origin_count, steps = e->job->steps;
    const idx at = e->window.source.result_row;
    if (!engine_start(e, 0)) return false;
    if (e->extras->origins) {
        EACH (k, count) {
            const idx origin = e->extras->origins[index * count + k];
            if (origin >= 0 && !look_ahead(e, s, origin, origin, least(steps, origin + horizon), (index * count + k) * horizon))
                return false;
        }
    } else {
        if (steps && !look_ahead(e, s, 0, 0, least(steps, horizon), at)) return false;
        for (idx t = horizon; t < steps; t++)
            if (!look_ahead(e, s, t + 1 - horizon, t, t + 1, at + t)) return false;
    }
    if (!filter_until(e, steps)) return false;
    write_loglike(e);
    return true;
}

void run_ahead(engine *e, idx begin, idx end)
{
    const ka_job *job = e->job;
    scout s = {.job = *job, .state = take_doubles(&e->arena, KA_STATE_SIZE(e->n))};
    s.job.data.starts = NULL, s.job.data.steps = 0;
    const ka_data blind = s.job.data;
    if (!engine_open(&s.engine, &s.job)) e->status = s.engine.status;
    for (idx turn = begin; turn < end && e->status.code == KA_OK && engine_has_memory(e); turn++) {
        const idx index = series_in_turn(e->extras, turn);
        if (!engine_select(e, index)) break;
        ka_job quiet = s.job = *job;
        quiet.verb = KA_LOGLIKE, quiet.out = (ka_results){.loglike = job->out.loglike};
        s.job.data = blind, s.job.data.inputs = job->data.inputs;
        e->job = &quiet;
        if (engine_select(&s.engine, index)) scout_series(e, &s, index);
        e->job = job;
    }
    engine_close(&s.engine);
}
