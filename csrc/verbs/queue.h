/* The links of the last few steps, kept so that their composition costs the same whatever their number.
 *
 * It is a queue made of two stacks. Each slot of the older part has been composed up to the split, and `recent` leads
 * from there to the present. When the older part runs out, one sweep over the rest makes it the older part. */
#ifndef KA_QUEUE_H
#define KA_QUEUE_H

#include "verbs/engine.h"

typedef struct {
    gaussian_map map;
    flat_reach reach;
} queue_slot;

typedef struct {
    idx capacity, head, split, tail; /* steps; slot = step mod capacity */
    queue_slot *slots;
    gaussian_map recent, result, spare;
} link_queue;

bool queue_open(link_queue *q, engine *e, idx capacity);
/* Take the next step on the careful path, and add its link. */
bool queue_step(link_queue *q, engine *e, idx end);
/* Report the oldest step, given all that the engine has seen, in row `at`. */
bool queue_report(link_queue *q, engine *e, idx at);

#endif
