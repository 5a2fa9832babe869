#include "linalg/sparse.h"

bool sparse_from_dense(idx n, sparse *out, weights dense)
{
    idx count = 0;
    EACH (i, n) {
        EACH (j, n) {
            double value = dense.at[i * dense.down + j * dense.across];
            if (value == 0) continue;
            if (count == sparse_capacity(n)) return false;
            out->columns[count] = j;
            out->values[count++] = value;
        }
        out->ends[i] = count;
    }
    return true;
}

void sparse_multiply(idx n, idx cols, mat out, mat start, const sparse *left, mat right)
{
    idx k = 0;
    EACH (i, n) {
        double *sum = row(out, i);
        const double *before = start.at ? row(start, i) : NULL;
        if (k == left->ends[i]) {
            if (before) scale_row(cols, sum, 1, before);
            else clear_rows(1, cols, one_row(sum));
        }
        for (; k < left->ends[i]; k++, before = sum) {
            const double *term = row(right, left->columns[k]);
            vec weight = splat(left->values[k]);
            if (before) EACH_VECTOR (j, cols) store(sum + j, add_mul(load(before + j), weight, load(term + j)));
            else EACH_VECTOR (j, cols) store(sum + j, weight * load(term + j));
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
