/* Smoothing over a fixed lag, and at a fixed point. */
#include "engine/queue.h"
#include "verbs/verbs.h"

static bool lag_series(link_queue *q, engine *e)
{
    idx steps = e->job->steps;
    if (!engine_start(e, NEVER)) return false;
    for (q->head = q->split = q->tail = 0; q->head < steps; q->head++) {
        while (q->tail < least(steps, q->head + q->capacity)) {
            if (!engine_careful_step(e, report_estimand(&e->report, q->tail), true, steps)) return false;
            queue_push(q, e);
        }
        queue_sweep(q, e);
        if (!queue_report(q, e, q->head, NULL) || !engine_tick(e, 1)) return false;
    }
    write_loglike(e);
    return true;
}

void run_fixed_lag(engine *e, idx begin, idx end)
{
    link_queue q;
    queue_open(&q, &e->arena, e, least(e->job->lag, e->job->steps) + 1);
    for (idx index = begin; index < end && engine_has_memory(e); index++) {
        engine_select(e, index);
        if (!lag_series(&q, e)) return;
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
