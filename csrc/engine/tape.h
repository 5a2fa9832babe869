/* What a backward pass needs of the forward one: the predicted state at each step.
 *
 * It lies in the results themselves where they have room. Otherwise it holds one block of about √T steps, and the
 * forward pass is run again for each block from a checkpoint. Only an opening stretch may be on the careful path. */
#ifndef KA_TAPE_H
#define KA_TAPE_H

#include "engine/engine.h"

typedef struct {
    progress now;
    bool frozen;
    double *fast;
    belief belief; /* opened when first needed */
} checkpoint;

typedef struct {
    idx block, blocks;  /* the length of one, and their number */
    idx first, end;     /* the steps that it holds */
    double *mean, *cov; /* (block, n), (block, n, n); on the careful path m and L */
    idx *slots;         /* (block) for the score, whose frozen steps share a covariance; see trace */
    bool in_place;
    checkpoint *checkpoints;
    double *stack; /* μ, M, its sizes and the free directions' images, of each careful step */
    idx stack_used, stack_size;
    /* Of the whole forward pass. */
    idx until, careful_end, folded, flat_count;
    belief replayed; /* its flat part is the final one */
} tape;

bool tape_open(tape *tp, engine *e, bool in_place);
void tape_close(tape *tp);

/* The forward pass up to step `until`, with the careful path held until step `hold`. Returns the step at which the fast
 * path gave up, or -1. Look at the engine's status too. */
idx tape_record(tape *tp, engine *e, idx hold, idx until);
/* Hold the block that has step t. Blocks are asked for from the last to the first. */
bool tape_rewind(tape *tp, engine *e, idx t);
/* Put the belief before careful step t in `replayed`. Steps are asked for from the last to the first. */
void tape_pop(tape *tp, idx t);
/* Pop, and take careful step t again, to leave its link in the engine. */
bool tape_replay(tape *tp, engine *e, idx t, const estimand *target);

#endif
