/* The first few rows, which determine d flat states δ.
 *
 * Their cells see O δ, where the rows of O are the flat part of C A^t. Of these, d pivot cells determine δ and say
 * nothing else. One factorisation of O serves every question about them, each of which is two passes of O(n) a step:
 * one to find what the flat states must make up, and one with that in place. With several outputs there may be surplus
 * cells, which are then taken as the cells of one long step.
 *
 * ρ[t] = (r, u) is the gradient of the log-likelihood in step t's offsets, and Ω ρ[t] is its smoothed noise. */
#ifndef KA_OPENING_H
#define KA_OPENING_H

#include "filter/increments/invariant.h"

/* The deviations of a twin, which repeats a recursion with other rounding, over the true ones. Any number with no short
 * binary form would do. */
#define TWIN_SCALE 1.3247179572447460

INLINE double scale_of(idx twin) { return twin ? TWIN_SCALE : 1; }

typedef struct {
    const invariant_model *model;
    idx steps, surplus; /* τ, and s = τ p - d */
    mat lower, upper;   /* (τ p, d) the pivots' rows of O, in their order, are (I + lower) upper */
    idx *order;         /* (τ p) the pivot cells, and then the surplus */
    mat roots;          /* (2 s, n + s) of the surplus cells, as in `gains` */
    double deviance;    /* but for 2π and the errors */
    mat work, adjoints;
    double *solution, *right_side, *zeros;
} opening;

/* What moves a pass of means, besides the data. Each is optional. */
typedef struct {
    const series *source; /* its offsets and inputs */
    mat adjoints;         /* (steps, m) ρ */
} forcing;

/* False if the rows leave a flat state undetermined, or nearly so. */
bool flat_opening_open(opening *o, arena *a, const invariant_model *m);
/* joint (m) += b + B u + Ω ρ[t] */
void add_forcing(const opening *o, forcing f, idx t, double *joint);
/* Take x (n) from step 0 to step τ, given these cells (τ, p). `white` (s) gets the surplus cells' standardised errors.
 * `states` (τ, n) is optional. */
void opening_forward(const opening *o, double *x, const double *cells, forcing f, double *white, mat states);
/* Take r (n) from the gradient in x[τ] to that in x[0], and leave ρ in `adjoints` (τ, m). */
void opening_backward(const opening *o, double *r, const double *white, mat adjoints);
/* x (n) = P x, for the covariance that is predicted at step τ, or for its twin */
void apply_opening_cov(const opening *o, double *x, idx twin);

/* Turn row j of Cov((x⁺, y), y) into a root, given the earlier ones. False if that leaves it no variance to speak of.
 */
bool finish_root(idx n, idx p, mat roots, idx j);

/* Move a joint mean (n + p) by each cell's standardised error in turn, and keep those in `white` (p). */
INLINE void take_cells(idx n, idx p, mat roots, double *joint, const double *cells, double *white)
{
    EACH (j, p) add_scaled(n + p, joint, white[j] = (cells[j] - joint[n + j]) / AT(roots, j, n + j), row(roots, j));
}

/* The other way: u = F⁻¹ e - K' r, in ρ (n + p) */
INLINE void take_cells_back(idx n, idx p, mat roots, double *rho, const double *white)
{
    for (idx j = p - 1; j >= 0; j--) {
        double later = dot(n, row(roots, j), rho) + dot(p - j - 1, &AT(roots, j, n + j + 1), rho + n + j + 1);
        rho[n + j] = (white[j] - later) / AT(roots, j, n + j);
    }
}

#endif
