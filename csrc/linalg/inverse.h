/* The inverse of a positive definite matrix, for the recursions that are defined by one. */
#ifndef KA_INVERSE_H
#define KA_INVERSE_H

#include "linalg/matrix.h"

enum { INVERSE_BLOCK = 8 };

INLINE idx inverse_work_size(idx n) { return INVERSE_BLOCK * (INVERSE_BLOCK + 2 * padded(n)); }

/* In place, by Gauss and Jordan. */
INLINE void sweep(idx n, mat out, double *pivots)
{
    EACH (j, n) {
        const idx own = j - j % LANES;
        const mask is_j = counting(own) == splat((double)j);
        const vec reciprocal = splat(1 / (pivots[j] = AT(out, j, j)));
        double *pivot_row = row(out, j);
        EACH_VECTOR (k, n)
            store(pivot_row + k,
                  (k == own ? pick(is_j, splat(1), load(pivot_row + k)) : load(pivot_row + k)) * reciprocal);
        const vec at_j = load(pivot_row + own);
        EACH (i, n) {
            if (i == j) continue;
            double *other = row(out, i), share = other[j];
            vec rest = sub_mul(pick(is_j, splat(0), load(other + own)), splat(share), at_j);
            add_scaled(n, other, -share, pivot_row);
            store(other + own, rest);
        }
    }
}

void invert_by_blocks(idx n, mat m, double *pivots, double *work);

/* With the `pivots` (n). Returns the largest ratio of a variance to what the other variables leave of it: the condition
 * in the best units, to within a factor of n². If it is not definite that is infinite. */
INLINE double invert_definite(idx n, mat out, mat in, double *pivots, double *work)
{
    copy_rows(n, n, out, in);
    if (FIXED_SIZES || n <= INVERSE_BLOCK) sweep(n, out, pivots);
    else invert_by_blocks(n, out, pivots, work);
    double condition = 1;
    EACH (j, n)
        condition = pivots[j] > 0 && AT(out, j, j) < 1e290 ? larger(condition, AT(in, j, j) * AT(out, j, j)) : INFINITY;
    return condition;
}

#endif
