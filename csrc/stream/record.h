/* What a stream keeps of one series: the filter's state before the last row, that row, and the state after it.
 *
 * An update goes on from the state after. The rest is kept because the next row may bring its own move out of the last
 * one, and only then is that row taken again. */
#ifndef KA_RECORD_H
#define KA_RECORD_H

#include "input/series.h"

typedef struct {
    idx n, k;
    idx p;    /* room for so many cells */
    bool own; /* rows may bring their own coefficients, so those are kept too */
} record_shape;

typedef struct {
    double *state;    /* (KA_STATE_SIZE) */
    double *rejected; /* () how many rows the gate has turned away */
    double *exact;    /* () whether any row's obs_cov was singular */
    double *cells, *inputs;
    double *run;                        /* () how many rows on end the gate has turned away */
    double *given;                      /* the cells before the gate */
    double *coefficients[COEFFICIENTS]; /* if they are its own */
} record;

idx record_size(record_shape shape);

INLINE record record_at(double *at, record_shape shape)
{
    idx n = shape.n, p = shape.p, k = shape.k, head = KA_STATE_SIZE(n);
    record r = {at, at + head, at + head + 1, at + head + 2, at + head + 2 + p};
    r.run = r.inputs + k, r.given = r.run + 1;
    at = r.given + p;
    if (shape.own)
        UNROLLED (which, COEFFICIENTS) r.coefficients[which] = at, at += entries_of(which, n, p, k);
    return r;
}

/* Copy a record into one with more room. If the old has no coefficients, they are the model's at step t. */
void record_widen(record to, record_shape shape, record old, record_shape old_shape, const series *model, idx t);

/* Put in the coefficients for row i of `given`, which is the model's step t: those that lead into the row, or the rest.
 * Returns false if one is not finite, or is no covariance. `work` has (n + p) (n + p + 1) entries. */
bool record_move(record r, record_shape shape, const series *given, idx i, double *work);
bool record_row(record r, record_shape shape, const series *given, idx i, const series *model, idx t, double *work);

/* Put in a move that leaves the state as it is, or that replaces it by these moments. */
void record_stay(record r, record_shape shape, const double *mean, const double *cov);
/* Whether the row tells of the noise in the move after it. */
bool record_is_correlated(record r, record_shape shape);
/* Whether all of its coefficients are those of a constant model. */
bool record_is_plain(record r, record_shape shape, const series *model);

INLINE bool leads_into_row(const ka_model *given)
{
    return given && (given->transition.data || given->process_cov.data || given->state_offset.data);
}

#endif
