/* Square matrices with few nonzero entries, such as seasonal and ARMA transitions, stored row by row. */
#ifndef KA_SPARSE_H
#define KA_SPARSE_H

#include "linalg/arena.h"

typedef struct {
    idx *ends;    /* (n) where each row's entries end */
    idx *columns; /* (sparse_capacity) */
    double *values;
} sparse;

/* The most entries for which the sparse product beats the dense one. */
INLINE idx sparse_capacity(idx n) { return n < 12 ? 0 : n * n / 6; }

INLINE sparse take_sparse(arena *a, idx n)
{
    idx *ends = arena_take(a, n, sizeof(idx)), *columns = arena_take(a, sparse_capacity(n), sizeof(idx));
    return (sparse){ends, columns, take_doubles(a, sparse_capacity(n))};
}

/* Returns false if there are too many entries. */
bool sparse_from_dense(idx n, sparse *out, weights dense);
/* The product `p`, whose depth is small, plus left right, in one pass. */
void sparse_multiply(const product *p, const sparse *left, mat right);
/* out (n) += left x */
void sparse_apply(idx n, double *out, const sparse *left, const double *x);

#endif
