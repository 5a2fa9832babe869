/* A matrix as a few stripes, which vectors can run along: pieces of diagonals, rows and columns. A seasonal or an ARIMA
 * transition is a shift and a row or a column, so its product with a vector costs O(n / LANES).
 *
 * A stripe is padded with zeros. So the LANES numbers on either side of a vector that it takes must be finite. */
#ifndef KA_STRIPED_H
#define KA_STRIPED_H

#include "linalg/arena.h"

typedef struct {
    enum { DIAGONAL, COLUMN, ROW } kind;
    idx line;       /* column less row; the column; the row */
    idx begin, end; /* its rows, or a row's columns, in whole vectors */
    double *values; /* from `begin` on */
} stripe;

typedef struct {
    idx row, col;
    double value;
} stray_entry;

typedef struct {
    idx rows, cols;
    mat dense; /* its transpose, if it has too few zeros */
    idx stripe_count, stray_count;
    stripe *stripes; /* in the order of their kinds */
    stray_entry *strays;
} striped;

/* Of a matrix (rows, cols) that is padded with zeros, downwards too; or of its transpose. It may keep `m`. */
striped striped_from(arena *a, idx rows, idx cols, mat m, bool of_transpose);
/* Each of `count` rows of `out` = the matrix times that row of `in`. */
void striped_apply(const striped *m, idx count, mat out, mat in);

/* Vectors that it can take. */
INLINE mat take_guarded(arena *a, idx count, idx size)
{
    double *at = take_doubles(a, count * padded(size) + 3 * LANES);
    return (mat){at ? at + LANES : NULL, padded(size)};
}

#endif
