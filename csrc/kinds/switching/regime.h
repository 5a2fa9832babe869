/* What one regime does to a Gaussian. It moves and conditions by the careful step, so a vague prior costs no digits. */
#ifndef KA_REGIME_H
#define KA_REGIME_H

#include "filter/careful/careful.h"
#include "input/series.h"
#include "linalg/factor.h"

/* A loading this small beside the terms that made it is rounding. */
#define ROUNDING 1e-13

/* A Gaussian is rows: its mean, and then its sources. One of the state has n sources, in a triangle, and then any flat
 * rows. */
INLINE mat sources_of(mat gaussian) { return from(gaussian, 1, 0); }

typedef struct {
    const double *from; /* the entry that it was made of */
    mat made;
    idx rows;
} prepared;

/* A model's coefficients at one step. */
typedef struct {
    const ka_model *model;
    prepared move_t, observe_t; /* A', and [I C'] */
    prepared process_root, obs_root;
    mat obs_noise;            /* [0, obs_root] */
    double *intercept, *bias; /* b + B u, and [0, d + D u] */
} regime;

/* Room for any one of the operations below. */
typedef struct {
    idx n, p, flats; /* the last is n where the model has flat states, and else 0 */
    mat array, square;
    double *work, *sizes, *flat_sizes;
    double strain; /* from `regime_smooth`: the later law's largest variance, in units of the predicted one */
    bool clashes;  /* hypotheses with different flat directions have met */
    careful_path careful;
    belief belief;
} workspace;

/* log p(row), and how many of its cells had no variance: any density is nothing beside such a certainty. And how
 * many were spent on flat states. */
typedef struct {
    double loglike;
    idx certain, spent;
} verdict;

void workspace_open(workspace *b, arena *a, idx n, idx p, idx regimes, bool has_flat);
/* sizes (cols) = how large the terms are that make the loadings of `count` rows, in their first `states`, times map */
void measure_terms(workspace *b, double *sizes, idx count, idx states, idx cols, mat rows, mat map);

INLINE idx gaussian_rows(const workspace *b) { return 1 + b->n + b->flats; }
mat *take_gaussians(arena *a, idx count, const workspace *b);
void regime_open(regime *g, arena *a, const ka_model *model);

/* Each prepares a part of step t, from any series with the same data. */
void regime_load_move(workspace *b, regime *g, const series *s, idx t);
void regime_load_intercept(regime *g, const series *s, idx t);
void regime_load_observation(workspace *b, regime *g, const series *s, idx t);

/* In these `out` may be `in`. */
void regime_start(workspace *b, const regime *g, const series *s, mat out);
/* A step needs a triangular root, and a checkpoint may hold any. */
void make_triangular(workspace *b, mat state);
void regime_move(workspace *b, const regime *g, mat out, mat in);
verdict regime_observe(workspace *b, const regime *g, mat out, mat in, const double *y);

/* out (1 + n, p) = C x + d + D u, from the first so many states */
void regime_signal(const workspace *b, const regime *g, mat out, idx states, mat state);

/* The signal (1 + n, p) and the observation noise, on the same sources as a state that has taken the row `y` into
 * account, or none if that is NULL. Returns the number of the noise's sources: the state's, and up to p more. */
idx regime_explain(workspace *b, const regime *g, mat signal, mat noise, mat state, const double *y);

/* The joint Gaussian of the state and the process noise, when the next state has the law `later`. The noise's columns
 * start at padded(n). Returns the number of sources, at most 3n. The state's flat rows go to `state`. */
idx regime_smooth(workspace *b, const regime *g, mat out, mat state, mat in, mat later);

/* Condition `own` on the evidence that turns `merged` into `later`. */
void share_evidence(workspace *b, mat own, mat merged, mat later);

/* out = the Gaussian with the moments of a mixture. The weights add up to one. */
void merge_gaussians(workspace *b, mat out, idx count, const mat *parts, const double *weights);
/* out = the first n columns of `in`, on n sources. This spoils `in`. */
void compress_gaussian(workspace *b, mat out, idx sources, mat in);

#endif
