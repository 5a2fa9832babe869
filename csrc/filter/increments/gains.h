/* The gains of an invariant model with no gaps, by the recursion of Chandrasekhar (Morf, Sidhu and Kailath).
 *
 * P[t] - P[t+1] is what one more row at the far end tells, so it is L L' with p columns. Hyperbolic rotations take G L
 * out of the root of Cov((x⁺, y), y), and P itself is never formed.
 *
 * Their rounding never decays. So a twin runs beside them on a multiple of the noise, where the same numbers round in
 * other ways, and how far the two drift apart is the measure of the error. */
#ifndef KA_GAINS_H
#define KA_GAINS_H

#include "filter/increments/opening.h"

typedef struct {
    const opening *opening;
    idx step; /* that `roots` are for */
    /* (2 p, m) each, with the twin's after the true ones. Root j is Cov((x⁺, y), cell j's standardised error). */
    mat roots, increments, moved;
    bool settled; /* the increments are rounding */
    double drift; /* the relative differences of the cells' deviations, summed over the steps */
    double *peaks;
    mat table; /* optional: (steps - τ, p, m) the true roots so far */
} gains;

/* At step τ. With `steps` to keep in the table, or 0. False if the cells have no variance to speak of. */
bool gains_open(gains *g, arena *a, const opening *o, idx steps);
/* On to the next step. If a cell's variance vanishes, the drift is NaN. */
void gains_advance(gains *g);

/* The roots of the present step, or with a table, of any before it. */
INLINE mat roots_at(const gains *g, idx t)
{
    const invariant_model *m = g->opening->model;
    return t >= g->step ? g->roots : from(g->table, (t - g->opening->steps) * m->p, 0);
}

#endif
