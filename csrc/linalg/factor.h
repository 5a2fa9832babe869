/* Factors of covariances. One convention serves the whole core: a row is an independent standard normal source, a
 * column is a variable, and the covariance is F'F. Orthogonal changes of the sources are then sums of scaled rows. */
#ifndef KA_FACTOR_H
#define KA_FACTOR_H

#include "linalg/matrix.h"

/* out (rank, n) with out'out = cov; returns the rank. Each pivot is chosen and judged relative to its variable's
 * `scale` (n), or if that is NULL to its own variance, so that units do not matter. `work` has 2 padded(n) entries. */
idx cholesky(idx n, mat out, mat cov, const double *scale, double *work);

/* The same for a covariance that is given, and so has no rounding of its own. A small pivot is the difference of large
 * numbers, so if there is one it works with twice the digits. `schur` is (n, 2 n). */
idx precise_cholesky(idx n, mat out, mat cov, mat schur, double *work);

/* Reflect the sources so that only the first one moves variable `col`, and return that loading, which is positive.
 * If it would be `negligible` or less, zero the column and return 0. The columns from `first` up to `end` are
 * reflected; those before must be zero, or of no more use. `work` has `rows` entries. */
double reflect(idx rows, mat sources, idx col, idx first, idx end, double negligible, double *work);

/* Make `cols` of the `end` columns upper triangular. Returns the number of rows that they still use. */
idx triangulate_from(idx rows, idx first, idx cols, idx end, mat sources, double *work);
INLINE idx triangulate(idx rows, idx cols, idx end, mat sources, double *work)
{
    return triangulate_from(rows, 0, cols, end, sources, work);
}

/* The same for rows >= cols, by panels of REFLECTIONS columns, so that most of the work is in products. A column is
 * zero from `band` rows under its diagonal on. No bit of a column depends on `end`, which differs when a step is
 * replayed. `work` has padded(rows) entries, and REFLECTIONS times as many more if `cols` is PANELS_FROM or more. */
enum { REFLECTIONS = 16, PANELS_FROM = 48 };
void triangulate_in_panels(idx rows, idx band, idx cols, idx end, mat sources, double *work);

/* Jacobi's rotations make `cov` diagonal, and turn the rows of `axes` into its eigenvectors. */
void diagonalise(idx n, mat cov, mat axes);

/* out (cols) = the variances */
INLINE void column_squares(idx rows, idx cols, double *out, mat sources)
{
    EACH_VECTOR (j, cols) {
        vec sum = splat(0);
        EACH (i, rows) sum = add_mul(sum, load(&AT(sources, i, j)), load(&AT(sources, i, j)));
        store(out + j, sum);
    }
}

/* out (cols) += |scale| |in|: how large the terms of a sum are, to tell a result from its rounding. */
INLINE void add_magnitudes(idx cols, double *out, double scale, const double *in)
{
    EACH_VECTOR (j, cols) store(out + j, add_mul(load(out + j), splat(fabs(scale)), magnitude(load(in + j))));
}

/* out (rows, cols) = |left| |right| */
static inline void multiply_magnitudes(idx rows, idx cols, idx depth, mat out, mat left, mat right)
{
    clear_rows(rows, cols, out);
    EACH (j, rows)
        EACH (k, depth)
            if (AT(left, j, k) != 0) add_magnitudes(cols, row(out, j), AT(left, j, k), row(right, k));
}

#endif
