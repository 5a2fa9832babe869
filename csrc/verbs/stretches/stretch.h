/* One long series, cut into stretches of time for vector lanes and threads.
 *
 * Most filters forget their start. So a stretch starts a lead early from a guess, and counts if it arrives with the
 * moments that the one before ended on. To smooth, it also runs a lead past its end, and must there agree with the
 * next. The cuts depend on the series alone, so no bit depends on the threads. */
#ifndef KA_STRETCH_H
#define KA_STRETCH_H

#include "verbs/lanes.h"

typedef struct {
    idx first, end; /* the steps that it reports */
    bool in_lane, sound;
    double deviance;
    double *arrived, *ended;   /* the engine's states at those two steps */
    double *opening, *closing; /* (2, n) the smoothed means and variances there */
} stretch;

typedef struct {
    const engine *leader; /* it has selected the series, and waits */
    idx first, end, lead;
    bool smooths;
    const double *start, *guess; /* the true state at `first`, and one to begin from elsewhere */
    stretch *stretches;
    idx count, longest;
    idx tiles;                   /* that many times LANES stretches follow the first */
    double *adjoint, *curvature; /* the smoother's r and N at `first` */
} plan;

/* One thread's room. */
typedef struct {
    const plan *plan;
    engine engine;
    tile tile;
    vec *moved;
    double *moments; /* for the predicted ones that the results have no room for */
    idx room;        /* in steps */
} worker;

bool worker_open(worker *k, const plan *p);
void worker_close(worker *k);
/* Filter from this state at step `from` up to `end`, with no results. */
bool run_quietly(engine *e, const double *state, idx from, idx end);
/* Take a stretch from this state at step `from`. A smoother uses the rows up to `until`. */
void take_stretch(worker *k, stretch *s, const double *state, idx from, idx until);
/* Take LANES of one length, from the guess. */
void take_stretches_abreast(worker *k, stretch *s);

#endif
