/* Regimes in a Markov chain: a Gaussian for each of K hypotheses, merged at every step.
 *
 * Hypothesis j at step t is "regime j made the last difference to y[t]". If the regimes observe differently, that is
 * regime t. If they do not, it is regime t - 1, whose transition led here, and the chain is `late` by a step. */
#ifndef KA_SWITCHING_H
#define KA_SWITCHING_H

#include "recursion/recursion.h"
#include "kinds/switching/regime.h"

typedef struct {
    ka_recursion base;
    idx count;
    bool late;
    workspace workspace;
    regime *regimes;
    const double *chances; /* (K, K) the switch matrix */
    double *log_chances, *log_stay, *log_initial;

    /* What is known after the last row. */
    mat *held;           /* (K) */
    double *log_weights; /* (K) */
    double loglike;

    mat *ahead, *pairs; /* (K) before the row; after it, from each earlier hypothesis */
    verdict *verdicts;  /* (K) */
    idx *certain;       /* (K) */
    idx spent;          /* of the row's cells on flat states, or -1 until one has taken it */
    double *shares;     /* (K, K) row j: the chance of each earlier hypothesis, given j and the data so far */
    double *fresh, *weights, *regime_weights; /* (K) */
    mat signal, noise, part_means, cov;
    double *unknown; /* marks the target's entries that a flat state moves */

    const ka_regime_job *job; /* optional */
    idx first;                /* the step of its first row */
    double *tape;             /* optional: for each step the shares, and then `held` if it smooths */
} switching;

INLINE idx tape_per_step(const switching *w)
{
    idx size = gaussian_rows(&w->workspace) * w->workspace.n;
    return w->count * (w->count + (w->job->verb == KA_REGIMES_SMOOTH ? size : 0));
}

/* The log of the chance of going from hypothesis i at step t to j at the next. The first regime covers two late ones.
 */
INLINE double log_chance(const switching *w, idx t, idx i, idx j)
{
    return (w->late && t == 0 ? w->log_stay : w->log_chances)[i * w->count + j];
}

/* Turn logarithms into weights that add up to one, or into zeros. Returns the log of their sum. */
double normalise_logs(idx count, double *values);

/* out (K) = the chances of the regimes at step t, from those of its hypotheses */
void regimes_from_hypotheses(const switching *w, idx t, double *out, const double *weights);

/* Write step t's estimates, from the states' Gaussians and their weights. `y` is the row if they have seen it. */
void report_regimes(switching *w, idx t, const mat *states, const double *weights, const double *regimes,
                    const double *y);

ka_status switching_solve(ka_recursion *r, const ka_feed *feed, const ka_regime_job *job);

#endif
