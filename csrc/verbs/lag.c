/* Smoothing over a fixed lag, and at a fixed point. */
#include "engine/posterior.h"
#include "engine/queue.h"
#include "filter/fast/lagged.h"
#include "verbs/verbs.h"

typedef struct {
    idx lag;
    link_queue queue; /* each is opened when first needed */
    lagged_pass pass;
    trace moments; /* room for a window's */
} lagger;

/* Report the steps before `end` on the careful path. */
static void lag_carefully(lagger *l, engine *e, idx end)
{
    link_queue *q = &l->queue;
    idx steps = e->job->steps;
    if (!engine_start(e, NEVER)) return;
    if (!q->capacity) queue_open(q, &e->arena, e, l->lag + 1);
    if (!engine_has_memory(e)) return;
    for (q->head = q->split = q->tail = 0; q->head < end; q->head++) {
        while (q->tail < least(steps, q->head + q->capacity)) {
            if (!engine_careful_step(e, report_estimand(&e->report, q->tail), true, steps)) return;
            queue_push(q, e);
        }
        queue_sweep(q, e);
        if (!queue_report(q, e, q->head, NULL) || !engine_tick(e, 1)) return;
    }
    if (end == steps) write_loglike(e);
}

static bool report_lagged(const lagger *l, engine *e, idx t, idx i)
{
    const idx n = e->n;
    const double *cov = l->moments.covariances ? l->moments.cov + i * n * n : NULL;
    return report_state(&e->report, t, t, l->moments.mean + i * n, cov, &e->fast);
}

/* Report the steps from the engine's on. Returns the step at which the fast path gave up, or -1. */
static idx lag_fast(lagger *l, engine *e)
{
    const window *w = &e->window;
    const idx n = e->n, opening = e->now.step, steps = e->job->steps;
    if (!l->pass.lag) {
        lagged_open(&l->pass, &e->arena, &e->fast, l->lag);
        l->moments = (trace){take_doubles(&e->arena, w->capacity * n), take_doubles(&e->arena, w->capacity * n * n),
                             .covariances = wants_covariances(e->job)};
    }
    if (!engine_has_memory(e)) return -1;
    lagged_start(&l->pass, &e->fast);
    for (idx t = opening, alarm; t < steps; t = e->now.step) {
        if (!engine_load(e, t, t, steps)) return -1;
        if ((alarm = engine_fast_steps(e, steps, &l->moments)) >= 0 || e->status.code != KA_OK) return alarm;
        alarm = l->pass.kernel(&l->pass, w, t - w->first, e->now.step - w->first, &l->moments);
        if (alarm >= 0) return w->first + alarm;
        for (idx now = most(t, opening + l->lag); now < e->now.step; now++)
            if (!report_lagged(l, e, now - l->lag, now - t)) return now;
        if (!engine_tick(e, 4 * (e->now.step - t))) return -1;
    }
    for (idx t = most(opening, steps - l->lag); t < steps; t++)
        if (!lagged_finish(&l->pass, steps - t, &l->moments) || !report_lagged(l, e, t, 0)) return t;
    write_loglike(e);
    return -1;
}

static idx attempt(void *self, engine *e, idx hold)
{
    const idx steps = e->job->steps;
    if (!engine_start(e, hold)) return -1;
    for (; e->now.careful && most(e->now.step, e->now.hold) < steps / 2; engine_consider_handover(e))
        if (!engine_careful_step(e, NULL, false, steps)) return -1;
    const idx opening = e->now.careful ? steps : e->now.step, alarm = e->now.careful ? -1 : lag_fast(self, e);
    if (alarm < 0 && e->status.code == KA_OK && (opening || e->now.careful)) lag_carefully(self, e, opening);
    return alarm;
}

void run_fixed_lag(engine *e, idx begin, idx end)
{
    lagger l = {least(e->job->lag, e->job->steps)};
    for (idx index = begin; index < end && e->status.code == KA_OK; index++) {
        engine_select(e, index);
        if (l.lag > 0) retry_carefully(&l, e, attempt, 4);
        else lag_carefully(&l, e, e->job->steps);
    }
}

/* Two maps take turns to give the target at the fixed step from the latest step's sources. */
static bool point_series(engine *e, gaussian_map *maps, flat_reach reach)
{
    idx point = e->job->first, steps = e->job->steps, size = e->report.target.size;
    if (!engine_start(e, 0) || !filter_until(e, point) || !(e->now.careful || engine_turn_careful(e))) return false;
    for (idx t = point; t < steps; t++) {
        gaussian_map *map = &maps[t % 2];
        idx d = e->belief.flat.count;
        if (!engine_careful_step(e, t == point ? report_estimand(&e->report, t) : NULL, t > point, steps)) return false;
        if (t == point) {
            map_copy(map, &e->careful.link);
            copy_reach(d, size, reach, e->careful.reach);
        } else {
            map_compose(map, &maps[1 - t % 2], &e->careful.link, e->job->gemm);
        }
        map_compress(map, size, e->careful.work);
        if (!engine_report(e, t - point, point, map, reach)) return false;
    }
    write_loglike(e);
    return true;
}

void run_fixed_point(engine *e, idx begin, idx end)
{
    idx d = most_flat(e->job), size = e->report.target.size, rows = 1 + 2 * (d + e->n) + e->window.p + size;
    gaussian_map maps[2] = {take_map(&e->arena, rows, size), take_map(&e->arena, rows, size)};
    flat_reach reach = take_reach(&e->arena, d, size);
    for (idx index = begin; index < end && engine_has_memory(e); index++) {
        engine_select(e, index);
        if (!point_series(e, maps, reach)) return;
    }
}
