/* Products and transposes at sizes known only at run time: tiles held in registers, and BLAS for the largest. */
#include "linalg/matrix.h"

enum { TILE_ROWS = 4, TILE_VECTORS = LANES == 8 ? 4 : 3, BLAS_PANEL = 128 };
/* Below this many multiplications BLAS spends more on packing than it gains. */
#define BLAS_WORK (LANES >= 4 ? 160 * 160 * 160 : 32 * 32 * 32)

INLINE void tile(const product *p, idx i, idx j, const int rows, const int vectors)
{
    vec sums[TILE_ROWS][TILE_VECTORS];
    UNROLL for (int r = 0; r < rows; r++) UNROLL for (int v = 0; v < vectors; v++) sums[r][v] = splat(0);
    const idx down = p->left.down, across = p->left.across, stride = p->right.stride;
    const double *left = p->left.at + i * down, *right = p->right.at + j;
    for (idx k = p->depth; k > 0; k--, left += across, right += stride) {
        UNROLL for (int r = 0; r < rows; r++) {
            vec weight = splat(left[r * down]);
            UNROLL for (int v = 0; v < vectors; v++) sums[r][v] = add_mul(sums[r][v], weight, load(right + v * LANES));
        }
    }
    const vec sign = splat(p->subtract ? -1 : 1);
    const mat out = from(p->out, i, j), start = p->start;
    UNROLL for (int r = 0; r < rows; r++) UNROLL for (int v = 0; v < vectors; v++) {
        vec before = start.at ? load(&AT(start, i + r, j + v * LANES)) : splat(0);
        store(&AT(out, r, v * LANES), add_mul(before, sign, sums[r][v]));
    }
}

INLINE void tile_row(const product *p, idx i, idx j, const int rows, idx cols)
{
    switch (least(padded(cols) / LANES, TILE_VECTORS)) {
    case 1: tile(p, i, j, rows, 1); break;
    case 2: tile(p, i, j, rows, 2); break;
    case 3: tile(p, i, j, rows, 3); break;
    default: tile(p, i, j, rows, TILE_VECTORS);
    }
}

static void multiply_by_blas(const product *p)
{
    if (p->start.at && p->start.at != p->out.at) copy_rows(p->rows, p->cols, p->out, p->start);
    /* In Fortran's order this is out' = right' left'. */
    char as_is = 'N', left_order = p->left.across == 1 ? 'N' : 'T';
    int depth = (int)p->depth, right_stride = (int)p->right.stride, out_stride = (int)p->out.stride;
    int left_stride = (int)(p->left.across == 1 ? p->left.down : p->left.across);
    double sign = p->subtract ? -1 : 1, keep = p->start.at ? 1 : 0;
    idx panel = p->lower ? least(BLAS_PANEL, padded(p->rows / 4)) : p->rows;
    for (idx i = 0; i < p->rows; i += panel) {
        int rows = (int)least(panel, p->rows - i), cols = (int)(p->lower ? i + rows : p->cols);
        p->gemm(&as_is, &left_order, &cols, &rows, &depth, &sign, p->right.at, &right_stride,
                (double *)p->left.at + i * p->left.down, &left_stride, &keep, row(p->out, i), &out_stride);
    }
}

void multiply_tiled(const product *p)
{
    if (p->gemm && p->rows >= 16 && p->rows * p->cols * p->depth >= BLAS_WORK) {
        multiply_by_blas(p);
        return;
    }
    for (idx j = 0; j < p->cols; j += TILE_VECTORS * LANES) {
        for (idx i = p->lower ? j : 0; i < p->rows; i += TILE_ROWS) {
            idx cols = (p->lower ? least(p->cols, i + TILE_ROWS) : p->cols) - j;
            switch (p->rows - i) {
            case 1: tile_row(p, i, j, 1, cols); break;
            case 2: tile_row(p, i, j, 2, cols); break;
            case 3: tile_row(p, i, j, 3, cols); break;
            default: tile_row(p, i, j, TILE_ROWS, cols);
            }
        }
    }
}

INLINE void load_transposed(vec *block, mat in)
{
    UNROLL for (int r = 0; r < LANES; r++) block[r] = load(row(in, r));
    transpose_lanes(block);
}

INLINE void transpose_block(mat out, mat in)
{
    vec block[LANES];
    load_transposed(block, in);
    UNROLL for (int r = 0; r < LANES; r++) store(row(out, r), block[r]);
}

void transpose(idx rows, idx cols, mat out, mat in)
{
    for (idx j = 0; j < cols; j += LANES)
        for (idx i = 0; i < rows; i += LANES) transpose_block(from(out, j, i), from(in, i, j));
}

/* Copy the lower triangle to the upper. The matrix is padded downwards too. */
void mirror_tiled(idx n, mat m)
{
    for (idx j = 0; j < n; j += LANES) {
        vec block[LANES];
        mat corner = from(m, j, j);
        load_transposed(block, corner);
        UNROLL for (int r = 0; r < LANES; r++)
            store(row(corner, r), pick(counting(0) > splat(r), block[r], load(row(corner, r))));
        for (idx i = j + LANES; i < n; i += LANES) transpose_block(from(m, j, i), from(m, i, j));
    }
}
