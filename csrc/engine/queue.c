#include "engine/queue.h"

#include "linalg/factor.h"

/* A link's noises are compressed as it comes in, so its size does not depend on the number of cells. */
static idx most_rows(const engine *e) { return 1 + 3 * (most_flat(e->job) + e->n) + e->report.target.size; }

void queue_open(link_queue *q, arena *a, const engine *e, idx capacity)
{
    idx n = e->n, d = most_flat(e->job), size = e->report.target.size, width = d + n + size, rows = most_rows(e);
    *q = (link_queue){capacity,
                      0,
                      0,
                      0,
                      arena_take(a, capacity, sizeof(queue_slot)),
                      take_map(a, rows, width),
                      take_map(a, 2 * rows, width),
                      take_map(a, 2 * rows, width)};
    mat maps = take_matrix(a, capacity * rows, width);
    mat values = take_matrix(a, capacity * d, size), sizes = take_matrix(a, capacity * d, size);
    mat images = take_matrix(a, d ? capacity * size : 0, d);
    if (!a->failed)
        EACH (k, capacity)
            q->slots[k] = (queue_slot){{from(maps, k * rows, 0), 0, 0, 0},
                                       {from(values, k * d, 0), from(sizes, k * d, 0), from(images, k * size, 0)}};
}

/* The state and the signal follow from the sources, but a target with noise of its own does not. */
static void compress_link(gaussian_map *link, engine *e)
{
    idx width = link->width, own = e->report.from_state ? width - e->report.target.size : width;
    if (link->noises > own) link->noises = triangulate(link->noises, own, width, noise_rows(link), e->careful.work);
}

void queue_push(link_queue *q, engine *e)
{
    idx size = e->report.target.size, d = e->careful.link.width - size - e->n;
    compress_link(&e->careful.link, e);
    const gaussian_map *link = &e->careful.link;
    queue_slot *slot = &q->slots[q->tail % q->capacity];
    map_copy(&slot->map, link);
    copy_reach(d, size, slot->reach, e->careful.reach);
    gaussian_map sources = some_of(link, 0, link->width - size);
    if (q->tail++ == q->split) {
        map_copy(&q->recent, &sources);
        map_compress(&q->recent, sources.width, e->careful.work);
    } else {
        map_compose(&q->result, &q->recent, &sources, e->job->gemm);
        map_compress(&q->result, q->result.width, e->careful.work);
        map_copy(&q->recent, &q->result);
    }
}

static void lead_on(link_queue *q, engine *e, gaussian_map *map, const gaussian_map *sources, idx noisy)
{
    map_compose(&q->result, map, sources, e->job->gemm);
    q->result.noises = triangulate(q->result.noises, noisy, q->result.width, noise_rows(&q->result), e->careful.work);
    map_copy(map, &q->result);
}

void queue_absorb(link_queue *q, engine *e)
{
    idx size = e->report.target.size;
    compress_link(&e->careful.link, e);
    gaussian_map sources = some_of(&e->careful.link, 0, e->careful.link.width - size);
    if (q->split == q->tail) {
        for (idx step = q->head; step < q->tail; step++)
            lead_on(q, e, &q->slots[step % q->capacity].map, &sources, size);
        return;
    }
    gaussian_map *last = &q->slots[(q->tail - 1) % q->capacity].map;
    lead_on(q, e, last, &sources, last->width - size);
    lead_on(q, e, &q->recent, &sources, q->recent.width);
}

void queue_sweep(link_queue *q, engine *e)
{
    if (q->head < q->split) return;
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

bool queue_report(link_queue *q, engine *e, idx at, const gaussian_map *unpushed)
{
    const queue_slot *slot = &q->slots[q->head % q->capacity];
    const gaussian_map *map = &slot->map;
    if (q->split < q->tail) {
        map_compose(&q->result, map, &q->recent, e->job->gemm);
        map = &q->result;
    }
    if (unpushed) {
        map_compose(&q->spare, map, unpushed, e->job->gemm);
        map_compress(&q->spare, map->width, e->careful.work);
        map = &q->spare;
    }
    return engine_report(e, at, q->head, map, slot->reach);
}

static void walk_map(archive *a, gaussian_map *g, const engine *e)
{
    idx sources = most_flat(e->job) + e->n;
    walk_count(a, &g->width, sources + e->n), walk_count(a, &g->inputs, sources),
        walk_count(a, &g->noises, 2 * sources);
    double *start = a->at;
    walk_matrix(a, 1 + g->inputs + g->noises, g->width, g->rows);
    a->at = start + (1 + 3 * sources) * (sources + e->n); /* every map takes the same room */
}

void walk_queue(archive *a, link_queue *q, const engine *e, idx inputs)
{
    idx n = e->n, d = most_flat(e->job);
    walk_count(a, &q->tail, NEVER), walk_count(a, &q->split, q->tail), walk_count(a, &q->head, q->split);
    walk_map(a, &q->recent, e);
    EACH (k, q->capacity) {
        walk_map(a, &q->slots[k].map, e);
        walk_matrix(a, d, n, q->slots[k].reach.values), walk_matrix(a, d, n, q->slots[k].reach.sizes);
        walk_residues(a, n, d, q->slots[k].reach.images);
    }
    if (!a->reads || a->bad || q->tail == 0) return;
    a->bad = q->tail - q->head != least(q->tail, q->capacity - 1) || q->head == q->split;
    idx at_split = q->split < q->tail ? q->recent.width : inputs, sources = at_split;
    for (idx step = q->head; step < q->tail && !a->bad; step++) {
        const gaussian_map *g = &q->slots[step % q->capacity].map;
        if (step < q->split) a->bad = g->width != n || g->inputs != at_split;
        else a->bad = g->width != sources + n || g->noises > sources, sources = g->inputs;
    }
    a->bad |= sources != inputs || at_split > d + n ||
              (q->split < q->tail && (q->recent.inputs != inputs || q->recent.noises > at_split));
}
