/* Dense matrices whose rows are padded to whole vectors, and their products as sums of scaled rows.
 *
 * An operation may read and write a row's padding. What is there never reaches the entries proper.
 * A file that defines FIXED_SIZES gets products that are unrolled in place; the rest call the tiled kernels. */
#ifndef KA_MATRIX_H
#define KA_MATRIX_H

#include "kalmanac.h"
#include "linalg/simd.h"

#ifndef FIXED_SIZES
#define FIXED_SIZES 0
#endif
#if FIXED_SIZES
#define FOR UNROLL for
#else
#define FOR for
#endif
#define EACH(i, count) FOR(idx i = 0, i##_end = (count); i < i##_end; i++)
#define EACH_VECTOR(j, count) FOR(idx j = 0, j##_end = (count); j < j##_end; j += LANES)

typedef struct {
    double *at;
    idx stride;
} mat;

#define AT(m, i, j) (m).at[(i) * (m).stride + (j)]
#define NOTHING ((mat){NULL, 0})
INLINE double *row(mat m, idx i) { return m.at + i * m.stride; }
INLINE mat from(mat m, idx i, idx j) { return (mat){&AT(m, i, j), m.stride}; }
INLINE mat one_row(const double *at) { return (mat){(double *)at, 0}; }

/* The left side of a product. It is read entry by entry, so it needs no padding and may be transposed. */
typedef struct {
    const double *at;
    idx per_row, per_col;
    bool symmetric;
} weights;

INLINE weights plain(mat m) { return (weights){m.at, m.stride, 1, false}; }
INLINE weights transposed(mat m) { return (weights){m.at, 1, m.stride, false}; }
INLINE weights symmetric(mat m) { return (weights){m.at, m.stride, 1, true}; }

/* out (rows, cols) = start ± left (rows, depth) right (depth, cols). `start` may be `out`, or NOTHING. */
typedef struct {
    idx rows, cols, depth;
    mat out, start;
    weights left;
    mat right;
    bool subtract;
    bool lower;             /* the result is symmetric: the lower triangle is enough */
    ka_gemm *gemm;          /* optional */
    const double *prefetch; /* optional: (rows, cols) numbers to bring into the cache meanwhile */
} product;

void multiply_tiled(const product *p);
void mirror_tiled(idx n, mat m);
/* out (cols, rows) = in (rows, cols)'. Both are padded downwards too. */
void transpose(idx rows, idx cols, mat out, mat in);

INLINE void multiply_unrolled(product p)
{
    EACH (i, p.rows)
        EACH_VECTOR (j, p.cols) {
            vec sums[2] = {p.start.at ? load(&AT(p.start, i, j)) : splat(0), splat(0)}; /* two halve the latency */
            idx chains = p.depth > 3 ? 2 : 1;
            EACH (k, p.depth) {
                bool flip = p.left.symmetric && k > i;
                vec a = splat(p.left.at[(flip ? k : i) * p.left.per_row + (flip ? i : k) * p.left.per_col]);
                vec b = load(&AT(p.right, k, j)), *sum = &sums[k % chains];
                bool fresh = k < chains && (k || !p.start.at);
                *sum = fresh ? (p.subtract ? -a : a) * b : p.subtract ? sub_mul(*sum, a, b) : add_mul(*sum, a, b);
            }
            store(&AT(p.out, i, j), chains == 2 ? sums[0] + sums[1] : sums[0]);
        }
}

/* A single row of at most two vectors: a call would cost more than the work. */
INLINE void multiply_short_row(product p, const int vectors)
{
    vec sums[2][2] = {{splat(0), splat(0)}, {splat(0), splat(0)}};
    idx k = 0;
    for (; k + 1 < p.depth; k += 2)
        UNROLLED (half, 2)
            UNROLLED (v, vectors)
                sums[half][v] = add_mul(sums[half][v], splat(p.left.at[(k + half) * p.left.per_col]),
                                        load(&AT(p.right, k + half, v * LANES)));
    UNROLLED (v, vectors) {
        if (k < p.depth)
            sums[0][v] = add_mul(sums[0][v], splat(p.left.at[k * p.left.per_col]), load(&AT(p.right, k, v * LANES)));
        sums[0][v] += sums[1][v];
    }
    UNROLLED (v, vectors) {
        vec start = p.start.at ? load(p.start.at + v * LANES) : splat(0);
        store(p.out.at + v * LANES, p.subtract ? start - sums[0][v] : start + sums[0][v]);
    }
}

INLINE void multiply(product p)
{
    if (FIXED_SIZES) multiply_unrolled(p);
    else if (!(IS_CONSTANT(p.rows) && p.rows == 1) || p.cols > 2 * LANES)
        multiply_tiled(&(product){p.rows, p.cols, p.depth, p.out, p.start, p.left, p.right, p.subtract, p.lower, p.gemm,
                                  p.prefetch});
    else if (p.cols > LANES) multiply_short_row(p, 2);
    else if (p.cols > 0) multiply_short_row(p, 1);
}

#define MULTIPLY(...) multiply((product){__VA_ARGS__})

/* Finish a symmetric result. At fixed sizes both triangles were computed, and `symmetric` reads only the lower. */
INLINE void mirror(idx n, mat m)
{
    if (!FIXED_SIZES) mirror_tiled(n, m);
}

INLINE void copy_rows(idx rows, idx cols, mat out, mat in)
{
    EACH (i, rows)
        EACH_VECTOR (j, cols) store(&AT(out, i, j), load(&AT(in, i, j)));
}

INLINE void clear_rows(idx rows, idx cols, mat out)
{
    EACH (i, rows)
        EACH_VECTOR (j, cols) store(&AT(out, i, j), splat(0));
}

INLINE void scale_row(idx cols, double *out, double scale, const double *in)
{
    EACH_VECTOR (j, cols) store(out + j, splat(scale) * load(in + j));
}

INLINE void add_scaled(idx cols, double *out, double scale, const double *in)
{
    EACH_VECTOR (j, cols) store(out + j, add_mul(load(out + j), splat(scale), load(in + j)));
}

INLINE double dot(idx count, const double *a, const double *b)
{
    vec sums = splat(0);
    idx j = 0;
    for (; j + LANES <= count; j += LANES) sums = add_mul(sums, load(a + j), load(b + j));
    double sum = j ? sum_lanes(sums) : 0;
    for (; j < count; j++) sum += a[j] * b[j];
    return sum;
}

/* Whether all are smaller than `bound`. With `or_missing`, NaN will do. */
INLINE bool all_below(idx count, const double *values, double bound, bool or_missing)
{
    idx whole = count - count % LANES;
    vec rest = magnitude(load_some(values + whole, count - whole));
    mask beyond = rest >= splat(bound), missing = rest != rest;
    EACH_VECTOR (j, whole) {
        PREFETCH_NEAR((const void *)((uintptr_t)(values + j) + 4096));
        beyond |= magnitude(load(values + j)) >= splat(bound), missing |= load(values + j) != load(values + j);
    }
    return !lane_bits(beyond) && (or_missing || !lane_bits(missing));
}

/* Copy exactly `count` numbers: for rows that have no padding. */
INLINE void copy_exactly(idx count, double *out, const double *in)
{
    if (count < LANES) {
        store_some(out, count, load_some(in, count));
        return;
    }
    EACH_VECTOR (j, count - LANES) store(out + j, load(in + j));
    store(out + count - LANES, load(in + count - LANES));
}

/* To and from an unpadded symmetric matrix. */
INLINE void pack_symmetric(idx n, double *out, mat in)
{
    if (FIXED_SIZES) {
        EACH (i, n)
            EACH (j, n) out[i * n + j] = AT(in, most(i, j), least(i, j));
    } else {
        EACH (i, n) copy_exactly(n, out + i * n, row(in, i));
    }
}

INLINE void unpack(idx rows, idx cols, mat out, const double *in)
{
    EACH (i, rows)
        EACH_VECTOR (j, cols)
            store(&AT(out, i, j), cols - j < LANES ? load_some(in + i * cols + j, cols - j) : load(in + i * cols + j));
}

#endif
