/* The links of the last few steps, kept so that their composition costs the same whatever their number.
 *
 * It is a queue made of two stacks. Each slot of the older part has been composed up to the split, and `recent` leads
 * from there to the present. When the older part runs out, one sweep over the rest makes it the older part. */
#ifndef KA_QUEUE_H
#define KA_QUEUE_H

#include "engine/engine.h"

typedef struct {
    gaussian_map map;
    flat_reach reach;
} queue_slot;

typedef struct {
    idx capacity, head, split, tail; /* steps; slot = step mod capacity */
    queue_slot *slots;
    gaussian_map recent, result, spare;
} link_queue;

/* Look at the arena's `failed` afterwards. */
void queue_open(link_queue *q, arena *a, const engine *e, idx capacity);
/* Add the link of the careful step that was just taken, with the state as its target or the job's. */
void queue_push(link_queue *q, engine *e);
/* Instead, for a step that leads to the same instant: have what is there lead from its end. */
void queue_absorb(link_queue *q, engine *e);
/* Make the oldest slot ready to be read. */
void queue_sweep(link_queue *q, engine *e);
/* Report the oldest step in row `at`, given all that the engine has seen. The engine may be one step, `unpushed`,
 * ahead. */
bool queue_report(link_queue *q, engine *e, idx at, const gaussian_map *unpushed);
INLINE idx queue_saved_size(idx n, idx d, idx capacity)
{
    return 3 + (capacity + 1) * (3 + (1 + 3 * (d + n)) * (d + 2 * n)) + capacity * 3 * d * n;
}
/* Save or restore a queue of states. It is bad if it does not lead up to `inputs` sources. */
void walk_queue(archive *a, link_queue *q, const engine *e, idx inputs);

#endif
