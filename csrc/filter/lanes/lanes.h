/* The fast path for LANES series at once, one in each lane of a vector. A gap is a zero weight, not a branch.
 *
 * No lane's arithmetic depends on another's. A lane that would lose digits is only marked, and its series is done again
 * alone. Where all series share their gains, those come from a table and only the means are computed. */
#ifndef KA_LANES_H
#define KA_LANES_H

#include "filter/fast/fast.h"

/* One step's gains: P (n, n), D⁻¹ cells (p, m), D⁻¹ (p) and the filter's gain (p, n), as in fast_view. */
INLINE idx gains_size(idx n, idx p) { return n * n + p * (2 * n + p + 1); }

typedef struct {
    const ka_job *job;
    idx n, p;
    double limit;
    series source[LANES];
    idx begin[LANES], end[LANES]; /* each lane's steps; an idle lane has none */
    idx first, last;              /* of all lanes */
    idx busy_from, busy_until;    /* the steps at which every lane reads doubles, and needs no look of its own */
    const double *table;          /* (steps, gains_size), or NULL if each lane has its own gains */

    /* A vector for each entry. The caller sets these before the forward pass, and reads them after. */
    vec *mean, *cov, *high, *low, *cell_noise; /* (n), (n, n), (n), (n), (p) */
    vec *sum, *product, *lost;                 /* the deviance; nonzero where digits were lost */
    vec *adjoint, *curvature;                  /* (n), (n, n) r and N at each lane's first step */

    vec *map, *noise, *intercept; /* (m, n), (m, m), (m): this step's G, Ω, and offsets */
    vec *tape;                    /* for smoothing: each step's mean, weighted errors and own gains */
    vec *work;
} tile;

/* Whether there is a kernel that finds each lane's own gains. */
bool lanes_have_shape(idx n, idx p);
INLINE idx lanes_tape_size(idx n, idx p, bool shared) { return n + p + (shared ? 0 : gains_size(n, p)); }
void tile_open(tile *t, arena *a, const ka_job *job, double limit, const double *table);
/* Read the coefficients that are constant in time. */
void tile_begin(tile *t);
/* The steps from `first` up to `end`, in either direction. */
void lanes_forward(tile *t, idx first, idx end);
void lanes_backward(tile *t, idx first, idx end);

#endif
