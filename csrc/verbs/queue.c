#include "verbs/queue.h"

bool queue_open(link_queue *q, engine *e, idx capacity)
{
    arena *a = &e->arena;
    idx n = e->n, d = most_flat(e->job), size = e->report.target.size, width = d + n + size;
    idx rows = 1 + 3 * d + 3 * n + e->window.p;
    *q = (link_queue){capacity, 0, 0, 0, arena_take(a, capacity, sizeof(queue_slot)), take_map(a, rows, width),
                      take_map(a, rows + d + n, width), take_map(a, rows, width)};
    mat maps = take_matrix(a, capacity * rows, width);
    flat_reach reach = take_reach(a, capacity * d, size);
    if (!engine_open_careful(e) || !engine_has_memory(e)) return false;
    EACH (k, capacity) q->slots[k] = (queue_slot){{from(maps, k * rows, 0), 0, 0, 0}, {from(reach.values, k * d, 0), from(reach.sizes, k * d, 0)}};
    return true;
}

bool queue_step(link_queue *q, engine *e, idx end)
{
    idx size = e->report.target.size, d = e->belief.flat.count;
    if (!engine_careful_step(e, report_aim(&e->report, e->now.step), true, end)) return false;
    const gaussian_map *link = &e->careful.link;
    queue_slot *slot = &q->slots[q->tail % q->capacity];
    map_copy(&slot->map, link);
    copy_reach(d, size, slot->reach, e->careful.reach);
    gaussian_map sources = some_of(link, 0, link->width - size);
    if (q->tail++ == q->split) {
        map_copy(&q->recent, &sources);
    } else {
        map_compose(&q->result, &q->recent, &sources, e->job->gemm);
        map_compress(&q->result, q->result.width, e->careful.work);
        map_copy(&q->recent, &q->result);
    }
    map_compress(&q->recent, q->recent.width, e->careful.work);
    return true;
}

static void sweep(link_queue *q, engine *e)
{
    idx size = e->report.target.size;
    for (idx step = q->tail - 1; step >= q->head; step--) {
        gaussian_map *map = &q->slots[step % q->capacity].map;
        if (step == q->tail - 1) map_copy(&q->result, map);
        else map_compose(&q->result, map, &q->spare, e->job->gemm);
        gaussian_map target = some_of(&q->result, q->result.width - size, size);
        map_copy(map, &target);
        map_compress(&q->result, q->result.width - size, e->careful.work);
        map_copy(&q->spare, &q->result);
    }
    q->split = q->tail;
}

bool queue_report(link_queue *q, engine *e, idx at)
{
    if (q->head == q->split) sweep(q, e);
    const queue_slot *slot = &q->slots[q->head % q->capacity];
    if (q->split == q->tail) return engine_report(e, at, q->head, &slot->map, slot->reach);
    map_compose(&q->result, &slot->map, &q->recent, e->job->gemm);
    return engine_report(e, at, q->head, &q->result, slot->reach);
}
