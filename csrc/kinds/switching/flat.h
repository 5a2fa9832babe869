/* Flat states in a hypothesis. Its Gaussian has n more rows, with the directions of infinite variance first and then
 * zeros. Merging adds their squares as it does those of the sources, which is the limit of a vague prior. */
#ifndef KA_SWITCHING_FLAT_H
#define KA_SWITCHING_FLAT_H

#include "kinds/switching/regime.h"

/* A loading this small beside the terms that made it has too few digits to divide by. */
#define UNRELIABLE 1e-10

INLINE mat flats_of(const workspace *b, mat gaussian) { return from(gaussian, 1 + b->n, 0); }
idx count_flats(const workspace *b, mat gaussian);

/* The flat rows of `out` = those of `rows` (count, n), less what is rounding beside `sizes` (n). This spoils them. */
void keep_flats(workspace *b, mat out, idx count, mat rows, const double *sizes);
void start_flats(workspace *b, mat out, const double *flat);
void move_flats(workspace *b, const regime *g, mat out, mat in);
void merge_flats(workspace *b, mat out, idx count, const mat *parts, const double *weights);

/* Mark in `unknown` (cols) the columns of x map that a flat direction of the first `states` moves. */
void mark_unknown(workspace *b, double *unknown, idx states, idx cols, mat gaussian, mat map);

/* Take a multiple of `pivot`, whose loading on `col` this is, from each of some rows, so that they have none. */
INLINE void eliminate(idx count, idx width, mat rows, idx col, const double *pivot, double loading)
{
    EACH (i, count) add_scaled(width, row(rows, i), -AT(rows, i, col) / loading, pivot);
}

/* out = `in` with no flat rows, for `share_evidence`. The directions that are flat in `later` too are taken out, and
 * the others get a variance that dwarfs it. `out` may be `in`. */
void stand_in_for_flats(workspace *b, mat out, mat in, mat later);

/* `regime_observe` for a state that has flat rows. A cell that sees one is spent on it. */
verdict observe_flats(workspace *b, const regime *g, mat out, mat in, const double *y);

#endif
