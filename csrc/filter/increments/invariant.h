/* A series' model as the increments need it: constant, with a prior that a step leaves as it is. Each state is then
 * flat or stationary. Two things are set aside: the outputs that are never seen, and the regressors, which are flat
 * states that never move and whose weights vary in time. Those keep their places in the state, as zeros. */
#ifndef KA_INVARIANT_H
#define KA_INVARIANT_H

#include "input/series.h"
#include "linalg/striped.h"
#include "private.h"

typedef struct {
    idx n, p, d;          /* the states, the outputs that are seen, and the flat states that are no regressors */
    idx *outputs, *flats; /* (p), (d) */
    idx regressor_count, *regressors;
    const double *flat_scale, *prior_cov; /* the model's own */
    bool *is_flat;                        /* (n) */
    mat readout;                          /* (all outputs, n) C without the regressors */
    mat joint_noise;                      /* (m, m) Ω, as in a stage */
    striped map, map_t, noise;            /* G, G' and Ω */
    double roughness;                     /* how many times its rounding the prior is from being stationary */
} invariant_model;

/* Of a series that has the outputs `seen` (all outputs) in its first `rows` rows. Its weights are read at those cells,
 * and at all cells from step `read_from` up to `steps`. */
ka_reason invariant_open(invariant_model *m, arena *a, const series *s, const bool *seen, idx rows, idx read_from,
                         idx steps);
/* out (n) = Π x, where the prior's covariance Π has zeros for the flat states */
void apply_prior_cov(const invariant_model *m, double *out, const double *x);

#endif
