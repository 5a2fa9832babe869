/* What the forward and the backward pass share: the gain and the innovations of one step.
 *
 * The joint covariance of (x⁺, y) is G P G' + Ω. Eliminating the seen cells from it, one at a time, conditions on
 * them. That one operation covers a full R, a cross covariance and any pattern of gaps. */
#ifndef KA_FAST_STEP_H
#define KA_FAST_STEP_H

#include "filter/fast/fast.h"

INLINE bool is_sparse(const fast_path *f) { return !FIXED_SIZES && f->is_sparse; }

/* Let `next` become `now`. Large matrices change places; fixed ones keep their constant offsets. */
INLINE void advance(idx n, mat *now, mat *next)
{
    mat spare = *now;
    if (FIXED_SIZES) copy_rows(n, n, *now, *next);
    else *now = *next, *next = spare;
}

INLINE void put_back(idx n, mat home, mat now)
{
    if (!FIXED_SIZES && home.at != now.at) copy_rows(n, n, home, now);
}

enum { PANEL = 16, WIDE_PANEL = 64 };

/* out[j] = in[j] - Σ shares[k, j] earlier[k] over k < j, called for each j from 1 to p - 1 in turn. The first row of a
 * panel does the earlier panels' terms for all its rows, since a product of one row would wait on memory. */
INLINE void eliminate_row(idx cols, idx p, idx j, mat out, mat in, mat shares, mat earlier)
{
    idx panel = j - j % PANEL;
    if (j == panel)
        MULTIPLY(.rows = least(PANEL, p - j), .cols = cols, .depth = j, .out = from(out, j, 0), .start = from(in, j, 0),
                 .left = transposed(from(shares, 0, j)), .right = earlier, .subtract = true);
    else
        MULTIPLY(.rows = 1, .cols = cols, .depth = j - panel, .out = from(out, j, 0),
                 .start = from(panel ? out : in, j, 0), .left = transposed(from(shares, panel, j)),
                 .right = from(earlier, panel, 0), .subtract = true);
}

/* Take from row j what the earlier cells explain: one row of Λ⁻¹ in. */
INLINE void decorrelate_row(idx n, idx p, idx j, const fast_view *v, mat out, mat in)
{
    if (j == 0) copy_rows(1, n, out, in);
    else eliminate_row(n, p, j, out, in, from(v->gain, 0, n), out);
}

/* The cells' own covariance is symmetric. So from row j on, only the state's columns and those from n + j on are read.
 * Returns where those start, or 0 if the columns between are too few to be worth leaving out. */
INLINE idx later_columns(idx n, idx j) { return FIXED_SIZES || j < 2 * PANEL ? 0 : (n + j) & -(idx)LANES; }

/* The block of `cells` from (i, j) on, given `spread`. */
INLINE void spread_to_cells(const fast_path *f, idx n, const fast_view *v, stage s, idx i, idx j, idx rows, idx cols)
{
    MULTIPLY(.rows = rows, .cols = cols, .depth = n, .out = from(v->cells, i, j), .start = from(s.noise, n + i, j),
             .left = plain(from(v->spread, i, 0)), .right = from(s.map_t, 0, j), .gemm = f->gemm);
}

/* spread = C P, cells = (C P) G' + [S' R] */
INLINE void find_cells(const fast_path *f, idx n, idx p, const fast_view *v, stage s)
{
    if (is_sparse(f) && p <= 2) { /* a sparse A tends to come with a sparse C */
        clear_rows(p, n, v->spread);
        copy_rows(p, n + p, v->cells, from(s.noise, n, 0));
        EACH (j, p) {
            EACH (k, n)
                if (AT(s.map, n + j, k) != 0) add_scaled(n, row(v->spread, j), AT(s.map, n + j, k), row(v->cov, k));
            sparse_apply(n, row(v->cells, j), &f->transition, row(v->spread, j));
            EACH (k, p) AT(v->cells, j, n + k) += dot(n, row(v->spread, j), row(s.map, n + k));
        }
        return;
    }
    MULTIPLY(.rows = p, .cols = n, .depth = n, .out = v->spread, .left = plain(from(s.map, n, 0)), .right = v->cov,
             .gemm = f->gemm);
    if (p <= WIDE_PANEL) {
        spread_to_cells(f, n, v, s, 0, 0, p, n + p);
        return;
    }
    spread_to_cells(f, n, v, s, 0, 0, p, padded(n));
    for (idx i = 0; i < p; i += WIDE_PANEL) {
        idx later = most(padded(n), later_columns(n, i));
        spread_to_cells(f, n, v, s, i, later, least(WIDE_PANEL, p - i), n + p - later);
    }
}

/* Condition cell j on the earlier ones. A missing cell still starts its panel. */
INLINE void condition_cell(idx n, idx p, idx j, const fast_view *v, bool missing)
{
    if (j == 0 || (missing && j % PANEL)) return;
    idx later = later_columns(n, j - j % PANEL);
    mat shares = from(v->cells, 0, n), rest = from(v->cells, 0, later);
    if (later) eliminate_row(n, p, j, v->cells, v->cells, shares, v->gain);
    eliminate_row(n + p - later, p, j, rest, rest, shares, from(v->gain, 0, later));
}

INLINE void eliminate_cells(idx n, idx p, const fast_view *v, const double *y)
{
    idx m = n + p;
    EACH (j, p) {
        condition_cell(n, p, j, v, isnan(y[j]));
        if (isnan(y[j])) {
            v->precision[j] = 0;
            clear_rows(1, m, from(v->gain, j, 0));
            continue;
        }
        mat own = from(v->cells, j, 0);
        double variance = own.at[n + j];
        v->precision[j] = 1 / variance;
        /* A short row is divided sooner than it can wait for the reciprocal. */
        if (FIXED_SIZES && m <= 2 * LANES)
            EACH_VECTOR (k, m) store(&AT(v->gain, j, k), load(own.at + k) / splat(variance));
        else scale_row(m, row(v->gain, j), v->precision[j], own.at);
    }
}

INLINE void find_gain(const fast_path *f, idx n, idx p, const fast_view *v, stage s, const double *y)
{
    find_cells(f, n, p, v, s);
    eliminate_cells(n, p, v, y);
}

/* Move the joint mean (m) by each cell's error in turn, and keep the errors. */
INLINE void correct(idx n, idx p, const fast_view *v, double *joint, const double *y)
{
    EACH (j, p) {
        v->error[j] = 0;
        if (isnan(y[j])) continue;
        v->error[j] = y[j] - joint[n + j];
        add_scaled(n + p, joint, v->error[j], row(v->gain, j));
    }
}

/* joint = G a + intercept, then corrected: its first n entries are the next predicted mean. */
INLINE void innovate(const fast_path *f, idx n, idx p, const fast_view *v, stage s, const double *mean,
                     const double *intercept, const double *y)
{
    if (is_sparse(f)) {
        copy_rows(1, n + p, one_row(v->joint), one_row(intercept));
        sparse_apply(n, v->joint, &f->transition, mean);
        EACH (j, p) v->joint[n + j] = dot(n, row(s.map, n + j), mean);
    } else {
        MULTIPLY(.rows = 1, .cols = n + p, .depth = n, .out = one_row(v->joint), .start = one_row(intercept),
                 .left = plain(one_row(mean)), .right = s.map_t);
    }
    correct(n, p, v, v->joint, y);
}

/* A complete row of a constant model: the only kind of step over which anything converges. */
INLINE bool is_regular(const window *w, idx i, idx p)
{
    bool regular = slot_of(w, i) == 0;
    EACH (j, p) regular &= !isnan(w->cells[i * p + j]);
    return regular;
}

/* Whether no entry has moved by more than rounding, relative to its two variances (or their floors). */
static NOINLINE bool has_settled(idx n, mat now, mat before, const double *floor)
{
    const double tolerance = 16 * DBL_EPSILON;
    for (idx i = n - 1; i >= 0; i--)
        for (idx j = i; j >= 0; j--) {
            double change = (AT(now, i, j) - AT(before, i, j)) / tolerance;
            if (change == 0) continue;
            double first = larger(AT(now, i, i), floor ? floor[i] : 0),
                   second = larger(AT(now, j, j), floor ? floor[j] : 0);
            if (!(fabs(change / first * (change / second)) <= 1)) return false;
        }
    return true;
}

/* Convergence is looked for at these steps only. They are counted from the series' start, so that how the data are
 * cut into windows changes no bit. */
INLINE bool is_checkpoint(const window *w, idx i) { return ((w->first + i) & 7) == 7; }

#endif
