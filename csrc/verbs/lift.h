/* The gradient in all p cells, from that in the n cells of their projection, for a diagonal R.
 *
 * With y* = W y, the slope in y is u = W'u* + R⁻¹(what the projection left), and its curvature is W'(Ν* - I)W + R⁻¹.
 * Every other sum over u is W' times that over u*. So a step costs O(p² n), where an elimination would cost O(p³). */
#ifndef KA_LIFT_H
#define KA_LIFT_H

#include "engine/engine.h"

typedef struct {
    mat narrow;  /* the rows (r, u*, x̂), as the kernels write them */
    mat weights; /* (n, n + p) [0, W] */
    mat terms;   /* (n, 2 n + p) the cells' rows of Ν* - I and of Ν* G P, lifted on one side */
} lift;

void lift_open(lift *l, engine *e, idx rows);
/* The steps from `first` up to `end` are in the window. Returns where the last of them that share a W begin. */
idx lift_shares_from(const window *w, idx first, idx end);
/* Lift `count` rows into `rows`. The first `steps` are those of the steps from t on, which share a W, and the others
 * are deviations from the last. Move the kernels' sums over the cells into `gram`.
 * Returns false if a cell is so much more precise than the rest that its curvature is mostly rounding. */
bool lift_steps(lift *l, engine *e, idx t, idx steps, idx count, mat rows, mat gram);

#endif
