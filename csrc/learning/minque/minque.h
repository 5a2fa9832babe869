/* MINQUE in one pass: a flat-prior filter at the weights, with its derivatives along each variance component.
 *
 * With V = Σ θ_k V_k, -2 log-likelihood is a log-determinant plus a sum of squares. The equations S θ = q have
 * S_kl = -∂_k ∂_l of the first, and q_k = -∂_k of the second.
 *
 * The state has m entries: x, and then the row's noise v unless the cells are independent or can be made so. With
 * a cross covariance the move's noise w comes last, and the next state is A x + w. */
#ifndef KA_MINQUE_H
#define KA_MINQUE_H

#include "base/density.h"
#include "input/projection.h"
#include "linalg/sparse.h"
#include "recursion/recursion.h"
#include "learning/minque/jet.h"

/* All that is linear in the data, to first order. Each entry is a row of `cols` numbers: one for the data themselves,
 * and many for their covariance. */
typedef struct {
    idx cols, stride, block;
    double *mean;  /* (1 + K, block) */
    double *error; /* (1 + K) of the present cell */
    double *right; /* (n, 1 + K) the right sides of the flat states' equations */
} linear;

/* Until the data determine x[0] = δ firmly, the filter runs given δ, and sums equations for it: U δ = right, with unit
 * diagonal and weights D. Jets of matrices have row f of order j at j n + f. */
typedef struct {
    idx active;
    mat reach, triangle;    /* (orders n, m) how δ moves the mean; (orders n, n) U */
    mat pivots;             /* (n, orders) D, or 0 where δ is still free */
    double *squares, *peak; /* (n) the weighted squares of each column, and of the largest terms that made it */
    /* Of the present cell. */
    mat equation, gain, spare; /* (orders, n), (orders, m), (orders, the widest row) */
    mat entry, keep, take;     /* (n, orders) each pivot's rotation */
    mat moved;                 /* (orders n, m) how U δ moves the mean */
    double *sizes, *work;      /* (m), (3 orders) */
} opening;

/* Where every R is a multiple of one matrix Λ D Λ', the cells Λ⁻¹ y are independent. */
typedef struct {
    mat rows, shares;  /* (p, p) D Λ' and Λ, of the cells that are seen */
    double *multiples; /* (orders + truths) */
    bool *seen, known; /* (p) the pattern that they are for */
    double others;     /* how many cells a projection leaves out */
} whitening;

/* The covariance of q, as a quadratic form in the scales of the `truths`. */
typedef struct {
    idx truths, size; /* size counts the linear entries */
    double *
        matrices; /* for each truth their covariance; then for each (k, truth, truth) that of q_k with their products */
    mat spare, work;
    double *sums; /* (K, K, truths, truths) */
} sandwich;

typedef struct {
    ka_recursion base;
    idx n, m, moved; /* the next state depends on the first `moved` entries: n, or all */
    jet_shape shape;
    bool has_constants, loaded, is_sparse;

    /* The step. */
    mat transition_t; /* (moved, m) A' */
    sparse entries;
    mat observation; /* (p, m) */
    double *noise;   /* (m, m) for each of the plan's models: Q, then R; and then zeros */
    mat own_noise;   /* (p, orders + truths) or else R's diagonal */
    whitening whitening;
    projection projection; /* of a wide row, in place of that */
    double *intercept;     /* (m) into the next row */

    /* The state. */
    double *cov; /* (m, m) for each order */
    linear data;
    opening opening;
    sandwich sandwich;
    double *sums;  /* (orders) the sum of squares, q, and S */
    double *gross; /* (orders) at first orders: S_kk, were x[0] known */
    double count;  /* of the contrasts */
    deviance log_det;

    /* The present cell. */
    mat spread, gain;          /* (orders, m) P c; (1 + K, m) P c / F */
    double *variance, *weight; /* (orders) F; the weight of its squared error */
    mat scratch, turned;
    double *reported; /* room to fold a copy of the state */
} minque;

INLINE idx plane_size(idx m) { return padded(m) * padded(m); }
INLINE mat plane(double *planes, idx m, idx j) { return (mat){planes + j * plane_size(m), padded(m)}; }

typedef ka_code minque_kernel(ka_recursion *r, const series *s, idx t);
minque_kernel *minque_fixed(idx states, idx appended);

/* Read step t's coefficients; at step 0, start again. */
void minque_load(minque *v, const series *s, idx t);

/* Make the row's cells independent, in place. Returns their number. */
idx minque_whiten(minque *v, const series *s, idx t, double *y);

void opening_open(minque *v, arena *a, idx widest);
/* `flat` (n) marks the flat states, or is NULL. */
void opening_start(minque *v, const double *flat);
void opening_advance(minque *v);
/* Add the present cell's equation, and set the weight of what it leaves over. */
void opening_absorb(minque *v, const double *observation);
void opening_carry(minque *v, linear s);
/* Find `moved`. Returns whether δ may be folded into the state; `unknown` (n), if given, marks what free δ still move.
 */
bool opening_substitute(minque *v, double *unknown);
void opening_fold_means(minque *v, linear s);
void opening_fold(minque *v, double *cov, double *sums, deviance *log_det);
void walk_opening(minque *v, archive *a);

void sandwich_open(minque *v, arena *a);
void sandwich_start(minque *v, const series *s);
void sandwich_advance(minque *v, idx t);
void sandwich_cell(minque *v, idx cell);
/* For so many cells that are noise alone. */
void sandwich_add_noise(minque *v, double count);
void sandwich_fold(minque *v);
void walk_sandwich(minque *v, archive *a);

/* From the cell's value in error 0: the errors e_j = ∂_j (y - c'a), and a += g e. */
INLINE void carry_means(const minque *v, idx m, const double *observation, linear s)
{
    for (idx j = 0; j < v->shape.firsts; j++) {
        mat mean = {s.mean + j * s.block * s.stride, s.stride}, error = one_row(s.error + j * s.stride);
        if (s.cols == 1) {
            *error.at = (j ? 0 : *error.at) - dot(m, observation, mean.at);
            add_scaled(m, mean.at, *error.at, v->gain.at);
            if (j) add_scaled(m, mean.at, *s.error, row(v->gain, j));
            continue;
        }
        MULTIPLY(.rows = 1, .cols = s.cols, .depth = m, .out = error, .start = j ? NOTHING : error,
                 .left = plain(one_row(observation)), .right = mean, .subtract = true);
        EACH (i, m) {
            add_scaled(s.cols, row(mean, i), v->gain.at[i], error.at);
            if (j) add_scaled(s.cols, row(mean, i), AT(v->gain, j, i), s.error);
        }
    }
}

#endif
