/* What the careful path knows of the state: x = m + δ M + z L, with δ flat and z ~ N(μ, I).
 *
 * The mean is split between m and μ on purpose. After a long explosive gap both the mean and L are huge, and an
 * observation would cancel them; a mean that is held in μ, in standard deviations, loses nothing. */
#ifndef KA_BELIEF_H
#define KA_BELIEF_H

#include "base/archive.h"
#include "filter/careful/flat.h"

/* The most standard deviations that μ holds: its rounding reaches the other states. */
#define MOST_OFFSET 1024

typedef struct {
    idx n;
    mat root;       /* (n, n) L, upper triangular; m and M lie right above it */
    double *offset; /* (n) μ */
    double *scale;  /* (n) the largest size that each state has had */
    /* Only steps with exact cells keep these. */
    double *widest; /* (n) the largest deviation that each state has had, or has inherited */
    double *error;  /* (n) the probe's */
    double *faded;  /* (n) nonzero where part of the variance has been so small that it may have passed for zero */

    mat flat_sizes; /* (d, n) the size of the terms that made M */
    mat images;     /* (n, d) how the free directions move the state, in residues */
    flat_part flat;
} belief;

/* (1 + d + n, n) m, M and L */
INLINE mat belief_rows(const belief *b) { return from(b->root, -1 - b->flat.count, 0); }

INLINE flat_reach belief_reach(const belief *b)
{
    return (flat_reach){from(belief_rows(b), 1, 0), b->flat_sizes, b->images};
}

/* Of state k, at δ = 0. */
INLINE double mean_of(const belief *b, idx k)
{
    double mean = belief_rows(b).at[k];
    EACH (i, k + 1) mean += b->offset[i] * AT(b->root, i, k);
    return mean;
}

void belief_open(belief *b, arena *a, idx n, idx most_flat);
void belief_copy(belief *to, const belief *source);
/* All of it but the flat part's count, which must be set. */
void walk_belief(archive *a, belief *b);
/* Some combination of the states that have any variance has almost none. */
void belief_note_fading(belief *b);
/* Forget everything: x = δ. */
void belief_free_all(belief *b);
/* `flat` (n) is as in ka_model, and `scale` and `work` as in `cholesky`. */
void belief_from_moments(belief *b, const double *mean, mat cov, const double *scale, const double *flat, double *work);
/* For a belief with no flat part. */
void belief_to_moments(const belief *b, double *mean, mat cov);
/* Whether L'L can be rounded to a covariance without loss. States whose variance is below `excuse` times their `floor`
 * are left out. `work` has n + 2 rows of n. */
bool belief_is_well_conditioned(const belief *b, const double *floor, double excuse, mat work);

#endif
