#include "linalg/sparse.h"

bool sparse_from_dense(idx n, sparse *out, weights dense)
{
    idx count = 0;
    EACH (i, n) {
        EACH (j, n) {
            double value = dense.at[i * dense.per_row + j * dense.per_col];
            if (value == 0) continue;
            if (count == sparse_capacity(n)) return false;
            out->columns[count] = j;
            out->values[count++] = value;
        }
        out->ends[i] = count;
    }
    return true;
}

INLINE void sum_row(const product *p, const sparse *left, mat right, idx i, idx j, const int vectors)
{
    vec sums[8];
    UNROLLED (v, vectors) sums[v] = p->start.at ? load(&AT(p->start, i, j + v * LANES)) : splat(0);
    for (idx k = i ? left->ends[i - 1] : 0; k < left->ends[i]; k++) {
        const double *terms = &AT(right, left->columns[k], j);
        UNROLLED (v, vectors) sums[v] = add_mul(sums[v], splat(left->values[k]), load(terms + v * LANES));
    }
    EACH (k, p->depth) {
        double weight = p->left.at[i * p->left.per_row + k * p->left.per_col];
        UNROLLED (v, vectors)
            sums[v] = add_mul(sums[v], splat(p->subtract ? -weight : weight), load(&AT(p->right, k, j + v * LANES)));
    }
    UNROLLED (v, vectors) store(&AT(p->out, i, j + v * LANES), sums[v]);
}

void sparse_multiply(const product *given, const sparse *left, mat right)
{
    const product p = *given;
    const sparse own = *left;
    for (idx j = 0; j < p.cols; j += 8 * LANES)
        for (idx i = p.lower ? j : 0, end; i < p.rows; i = end) {
            end = p.lower ? least(i + LANES, p.rows) : p.rows;
            switch (least(8, padded((p.lower ? end : p.cols) - j) / LANES)) {
#define CASE(vectors)                                                                                                  \
    case vectors:                                                                                                      \
        for (; i < end; i++) sum_row(&p, &own, right, i, j, vectors);                                                  \
        break;
                CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8)
            }
        }
}

void sparse_apply(idx n, double *out, const sparse *left, const double *x)
{
    idx k = 0;
    EACH (i, n) {
        double sum = out[i];
        for (; k < left->ends[i]; k++) sum += left->values[k] * x[left->columns[k]];
        out[i] = sum;
    }
}
