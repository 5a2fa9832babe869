/* A short run of steps, copied into the one layout that the recursions read.
 *
 * Strides, types, offsets, inputs and the projection of many outputs all end here. */
#ifndef KA_WINDOW_H
#define KA_WINDOW_H

#include "input/projection.h"
#include "input/series.h"
#include "input/stage.h"

typedef struct {
    idx n, p;     /* p counts the cells that the recursions see: n of them, after a projection */
    idx capacity; /* in steps */
    bool varies, noise_varies, cells_vary, projects;
    series source;

    idx first, count;          /* the steps that it holds */
    double *cells;             /* (count, p) y - d - D u */
    mat intercept;             /* (count, m) b + B u, then zeros; the stride is 0 if it is constant */
    double *stages;            /* slot 0 holds a constant model's stage */
    int32_t *slots;            /* (count) each step's stage; NULL if all use slot 0 */
    double *residual_deviance; /* (count) what the projection left of -2 log density; NULL without one */

    idx filled;  /* the slots that have their constant matrices */
    double *raw; /* (outputs) a row before its projection */
    projection complete, gappy;
} window;

void window_open(window *w, arena *a, const ka_model *model, idx steps, bool projects);
/* Turn to a series. Returns whether its matrices may differ from the last one's. */
bool window_begin(window *w, series source);
/* Returns the first step whose data are infinite, or -1. */
idx window_load(window *w, idx first, idx count);
/* The projection of step t, which it holds, with that row's residual. NULL if no cell is seen. */
const projection *window_project_again(window *w, idx t);

INLINE idx slot_of(const window *w, idx i) { return w->slots ? w->slots[i] : 0; }
INLINE stage stage_in(const window *w, idx slot, idx n, idx p)
{
    return stage_at(w->stages + slot * stage_size(n, p), n, p);
}

#endif
