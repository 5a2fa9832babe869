/* A series as columns of cells with no gaps, which all go through the same gains.
 *
 * The first is the data. Each regressor is one more, and so is each gap, which is filled with anything and given a flat
 * dummy (Gómez, Maravall and Peña). Once those are orthonormal and taken out of the data, any estimate is the first
 * column's, plus a standard normal number times each other's.
 *
 * Impulses in the first row and in the last give the covariances. Without the first row these would be larger by the
 * squares of its impulses' estimates v, and without the last by those of u. But the two shorter records differ only by
 * a step in time, so V[t+1] + v[t+1] v[t+1]' = V[t] + u[t] u[t]'. */
#ifndef KA_COLUMNS_H
#define KA_COLUMNS_H

#include "base/density.h"
#include "filter/increments/gains.h"

enum { STEPS_BETWEEN_FLUSHES = 32 };

/* An impulse dies away, and subnormal numbers are slow. */
INLINE void flush_tiny(idx count, idx n, mat x)
{
    EACH (i, count)
        EACH_VECTOR (j, n)
            store(&AT(x, i, j), pick(magnitude(load(&AT(x, i, j))) < splat(1e-200), splat(0), load(&AT(x, i, j))));
}

typedef struct {
    double *state;        /* (n) predicted after the last row */
    double *coefficients; /* of the regressors */
    double *cells;        /* (rows, p) without the offsets and the regressors */
    double *white;        /* (rows, p) their standardised errors, where the opening has only its surplus cells' */
} column;

typedef struct {
    const series *source;
    gains *gains;
    idx rows; /* up to the last that has a cell */
    /* The data, and from these on: the first row's impulses, the regressors and dummies, the last row's impulses. */
    idx firsts, unknowns, lasts, count;
    idx *starts; /* (count) the steps before which they are zero */
    mat all, means, joints;
    deviance total;
    double largest_cell; /* of the data */
} columns;

INLINE bool is_first_impulse(const columns *c, idx i) { return i >= c->firsts && i < c->unknowns; }
INLINE bool is_impulse(const columns *c, idx i) { return is_first_impulse(c, i) || i >= c->lasts; }

INLINE column column_at(const columns *c, idx i)
{
    const invariant_model *m = c->gains->opening->model;
    double *state = row(c->all, i), *cells = state + padded(m->n) + padded(m->regressor_count);
    return (column){state, state + padded(m->n), cells, cells + padded(c->rows * m->p)};
}

/* For a series with so many `gaps` in its seen outputs. False if it has no memory, or a cell is infinite. */
bool columns_open(columns *c, arena *a, gains *g, const series *s, idx rows, idx gaps, bool with_impulses);
/* Filter the opening, and then each later step in turn, with the gains at that step. */
void columns_begin(columns *c);
void columns_step(columns *c, idx t);
/* After the last. False if a regressor or a dummy is all but a sum of others. */
bool columns_finish(columns *c);

/* A column's ρ in `adjoints` (rows, m) and its smoothed `states` (rows + 1, n), from gains that have a table; and the
 * gradient in its first state in `first` (n). The states should give the cells back. Returns the length of the
 * standardised errors by which they do not. */
double smooth_column(const columns *c, idx i, mat adjoints, mat states, double *first);

#endif
