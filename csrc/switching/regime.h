/* What one regime does to a Gaussian. All of it is in square roots, so a vague prior costs no digits. */
#ifndef KA_REGIME_H
#define KA_REGIME_H

#include "arena.h"
#include "input/series.h"
#include "linalg/factor.h"

/* A Gaussian is rows: its mean, and then its sources. One of the state has n sources. */
INLINE mat sources_of(mat gaussian) { return from(gaussian, 1, 0); }

typedef struct {
    const double *from; /* the entry that it was made of */
    mat made;
    idx rows;
} prepared;

/* A model's coefficients at one step. */
typedef struct {
    const ka_model *model;
    prepared across, look; /* A', C' */
    prepared process_root, obs_root;
    double *drift, *bias; /* b + B u, d + D u */
} regime;

/* Room for any one of the operations below. */
typedef struct {
    idx n, p;
    mat array, square;
    double *work, *sizes;
} bench;

/* log p(row), and how many of its cells had no variance: any density is nothing beside such a certainty. */
typedef struct {
    double loglike;
    idx certain;
} verdict;

void bench_open(bench *b, arena *a, idx n, idx p, idx regimes);
mat *take_gaussians(arena *a, idx count, idx n);
void regime_open(regime *g, arena *a, const ka_model *model);

/* Each prepares a part of step t, from any series with the same data. */
void regime_load_move(bench *b, regime *g, const series *s, idx t);
void regime_load_drift(regime *g, const series *s, idx t);
void regime_load_look(bench *b, regime *g, const series *s, idx t);

/* In these `out` may be `in`. */
void regime_start(bench *b, const regime *g, const series *s, mat out);
void regime_move(bench *b, const regime *g, mat out, mat in);
verdict regime_look(bench *b, const regime *g, mat out, mat in, const double *y);

/* The signal (1 + n, p) and the observation noise, on the same sources as a state that has taken the row `y` into
 * account, or none if that is NULL. Returns the number of the noise's sources: the state's, and up to p more. */
idx regime_explain(bench *b, const regime *g, mat signal, mat noise, mat state, const double *y);

/* The joint Gaussian of the state and the process noise, when the next state has the law `later`. The noise's columns
 * start at padded(n). Returns the number of sources, at most 3n. */
idx regime_look_back(bench *b, const regime *g, mat out, mat in, mat later);

/* out = the Gaussian with the moments of a mixture. The weights add up to one. */
void merge_gaussians(bench *b, mat out, idx count, const mat *parts, const double *weights);
/* out = the first n columns of `in`, on n sources. This spoils `in`. */
void compress_gaussian(bench *b, mat out, idx sources, mat in);

#endif
