/* A stretch on the engine's fast path. */
#include <stdlib.h>

#include "engine/posterior.h"
#include "verbs/stretches/stretch.h"

bool worker_open(worker *k, const plan *p)
{
    *k = (worker){p};
    if (!engine_open(&k->engine, p->leader->job)) return false;
    engine_select(&k->engine, p->leader->window.source.index);
    k->engine.window.source.result_row = p->leader->window.source.result_row;
    return engine_has_memory(&k->engine);
}

void worker_close(worker *k) { free(k->moments), engine_close(&k->engine); }

/* `out` is for the engine's step, and may be empty. */
static bool record_until(engine *e, idx end, trace out)
{
    const idx n = e->n;
    for (idx t = e->now.step; t < end; t = e->now.step) {
        if (!engine_load(e, t, t, end) || engine_fast_steps(e, end, &out) >= 0 || e->status.code != KA_OK) return false;
        if (out.mean) out.mean += (e->now.step - t) * n, out.cov += (e->now.step - t) * n * n;
    }
    return true;
}

bool run_quietly(engine *e, const double *state, idx from, idx end)
{
    if (e->status.code == KA_INTERRUPTED) return false;
    e->status.code = KA_OK, e->doubt.kind = KA_NO_DOUBT; /* the leader will meet again what stopped a stretch */
    engine_import(e, state);
    e->now = (progress){from, false, 0, 1, -1, -1, NO_DEVIANCE};
    return record_until(e, end, (trace){0});
}

/* The backward pass over the steps from `first` up to `end`, whose moments are in `all`. The first step's go to `edge`.
 */
static bool smooth_back(engine *e, idx first, idx end, trace all, bool reports, double *edge)
{
    const window *w = &e->window;
    const idx n = e->n;
    for (idx t; end > first; end = t) {
        if (!engine_load(e, end - 1, first, end)) return false;
        t = most(w->first, first);
        trace out = {all.mean + (t - first) * n, all.cov + (t - first) * n * n, .covariances = all.covariances};
        if (e->fast.backward(&e->fast, w, t - w->first, end - w->first, &out) >= 0) return false;
        EACH (i, t == first ? n : 0) edge[i] = out.mean[i], edge[n + i] = out.covariances ? out.cov[i * n + i] : 0;
        if ((reports && report_smoothed(e, t, end, &out) >= 0) || !engine_tick(e, 2 * (end - t))) return false;
    }
    return true;
}

static void note_end(engine *e, stretch *s) { engine_export(e, s->ended), s->deviance = deviance_value(e->now.total); }

static bool smooth_stretch(worker *k, stretch *s, idx until)
{
    engine *e = &k->engine;
    const ka_job *job = e->job;
    const idx n = e->n, trail = until - s->end, room = trail + (smooths_in_place(job) ? 0 : k->plan->longest);
    if (room >= k->room) {
        free(k->moments);
        k->moments = malloc((size_t)((room + 1) * (n + n * n)) * sizeof(double));
        if (!(k->room = k->moments ? room + 1 : 0)) return false;
    }
    trace later = {k->moments, k->moments + room * n, .covariances = wants_covariances(job)}, own = later;
    own.mean = smooths_in_place(job) ? step_share(e, job->out.mean, s->first, n) : later.mean + trail * n;
    own.cov = smooths_in_place(job) ? step_share(e, job->out.cov, s->first, n * n) : later.cov + trail * n * n;
    if (!record_until(e, s->end, own)) return false;
    note_end(e, s);
    if (!record_until(e, until, later)) return false;
    fast_turn_back(&e->fast);
    if (!smooth_back(e, s->end, until, later, false, s->closing) ||
        !smooth_back(e, s->first, s->end, own, true, s->opening))
        return false;
    if (s->first > k->plan->first) return true;
    copy_exactly(n, k->plan->adjoint, view(&e->fast).adjoint);
    EACH (i, n) copy_exactly(n, k->plan->curvature + i * n, row(view(&e->fast).curvature, i));
    return true;
}

void take_stretch(worker *k, stretch *s, const double *state, idx from, idx until)
{
    engine *e = &k->engine;
    s->in_lane = s->sound = false;
    if (!run_quietly(e, state, from, s->first)) return;
    e->now.total = NO_DEVIANCE, e->fast.tabled = false; /* a table that reported nothing lacks the filter's gain */
    engine_export(e, s->arrived);
    if (k->plan->smooths) s->sound = smooth_stretch(k, s, until);
    else if (filter_until(e, s->end) && !e->now.careful && !e->doubt.kind) note_end(e, s), s->sound = true;
}
