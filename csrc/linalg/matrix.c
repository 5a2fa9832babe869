/* Products and transposes at sizes known only at run time: tiles held in registers, and BLAS for the largest. */
#include "linalg/matrix.h"

enum { TILE_VECTORS = LANES == 8 ? 4 : 3, BLAS_PANEL = 64 };
/* Below this many multiplications BLAS spends more on packing than it gains, even with a second thread. */
#define BLAS_WORK (LANES >= 4 ? 250 * 250 * 250 : 32 * 32 * 32)

INLINE void tile(const product *p, idx i, idx j, const int rows, const int vectors)
{
    vec sums[8][4];
    UNROLLED (r, rows)
        UNROLLED (v, vectors) sums[r][v] = splat(0);
    const idx per_row = p->left.per_row, per_col = p->left.per_col, stride = p->right.stride;
    const double *left = p->left.at + i * per_row, *right = p->right.at + j;
    for (idx k = p->depth; k > 0; k--, left += per_col, right += stride) {
        UNROLLED (r, rows) {
            vec weight = splat(left[r * per_row]);
            UNROLLED (v, vectors) sums[r][v] = add_mul(sums[r][v], weight, load(right + v * LANES));
        }
    }
    const mat out = from(p->out, i, j);
    if (p->start.at) {
        const vec sign = splat(p->subtract ? -1 : 1);
        const mat start = from(p->start, i, j);
        UNROLLED (r, rows)
            UNROLLED (v, vectors) sums[r][v] = add_mul(load(&AT(start, r, v * LANES)), sign, sums[r][v]);
    } else if (p->subtract) {
        UNROLLED (r, rows)
            UNROLLED (v, vectors) sums[r][v] = -sums[r][v];
    }
    UNROLLED (r, rows)
        UNROLLED (v, vectors) store(&AT(out, r, v * LANES), sums[r][v]);
    if (p->prefetch)
        UNROLLED (r, rows)
            UNROLLED (line, (vectors * LANES + 7) / 8) PREFETCH(p->prefetch + (i + r) * p->cols + j + 8 * line);
}

/* Each is a function of its own: within a loop, the compiler would first work out every address of every shape. */
#define SHORT_TILES(X, vectors) X(1, vectors) X(2, vectors) X(3, vectors) X(4, vectors)
#define TALL_TILES(X, vectors) SHORT_TILES(X, vectors) X(5, vectors) X(6, vectors) X(7, vectors) X(8, vectors)
#define TILES(X) TALL_TILES(X, 1) TALL_TILES(X, 2) SHORT_TILES(X, 3) SHORT_TILES(X, 4)
#define DEFINE(rows, vectors)                                                                                          \
    static NOINLINE void tile_##rows##_##vectors(const product *p, idx i, idx j) { tile(p, i, j, rows, vectors); }
#define LIST(rows, vectors) [vectors][rows] = tile_##rows##_##vectors,
TILES(DEFINE)
static void (*const tiles[5][9])(const product *p, idx i, idx j) = {TILES(LIST)};

/* The rows from i up to `end`, in one strip of columns. A tile has as many sums as the registers hold. */
INLINE void tile_rows(const product *p, idx i, idx end, idx j, const int vectors)
{
    const idx height = vectors <= (LANES == 8 ? 2 : 1) ? 8 : 4;
    for (; end - i >= height; i += height) tiles[vectors][height](p, i, j);
    if (end > i) tiles[vectors][end - i](p, i, j);
}

INLINE void strip(const product *p, idx i, idx end, idx j, idx cols)
{
    if (cols <= LANES) tile_rows(p, i, end, j, 1);
    else if (cols <= 2 * LANES) tile_rows(p, i, end, j, 2);
    else if (cols <= 3 * LANES) tile_rows(p, i, end, j, 3);
    else tile_rows(p, i, end, j, TILE_VECTORS);
}

static NOINLINE void multiply_by_blas(const product *p)
{
    if (p->start.at && p->start.at != p->out.at) copy_rows(p->rows, p->cols, p->out, p->start);
    /* In Fortran's order this is out' = right' left'. */
    char as_is = 'N', left_order = p->left.per_col == 1 ? 'N' : 'T';
    int depth = (int)p->depth, right_stride = (int)p->right.stride, out_stride = (int)p->out.stride;
    int left_stride = (int)(p->left.per_col == 1 ? p->left.per_row : p->left.per_col);
    double sign = p->subtract ? -1 : 1, keep = p->start.at ? 1 : 0;
    idx panel = p->lower ? least(BLAS_PANEL, padded(p->rows / 4)) : p->rows;
    for (idx i = 0; i < p->rows; i += panel) {
        int rows = (int)least(panel, p->rows - i), cols = (int)(p->lower ? i + rows : p->cols);
        p->gemm(&as_is, &left_order, &cols, &rows, &depth, &sign, p->right.at, &right_stride,
                (double *)p->left.at + i * p->left.per_row, &left_stride, &keep, row(p->out, i), &out_stride);
    }
}

void multiply_tiled(const product *p)
{
    if (p->gemm && p->rows >= 16 && p->rows * p->cols * p->depth >= BLAS_WORK) {
        multiply_by_blas(p);
        return;
    }
    for (idx j = 0; j < p->cols; j += TILE_VECTORS * LANES) {
        idx i = p->lower ? j : 0, cols = least(p->cols - j, TILE_VECTORS * LANES);
        const idx band = most(4, LANES); /* near the diagonal, rows need fewer columns */
        if (p->lower)
            for (; padded(i + band - j) < cols; i += band) strip(p, i, i + band, j, i + band - j);
        strip(p, i, p->rows, j, cols);
    }
}

INLINE void load_transposed(vec *block, mat in)
{
    UNROLLED (r, LANES) block[r] = load(row(in, r));
    transpose_lanes(block);
}

INLINE void transpose_block(mat out, mat in)
{
    vec block[LANES];
    load_transposed(block, in);
    UNROLLED (r, LANES) store(row(out, r), block[r]);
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
        UNROLLED (r, LANES) store(row(corner, r), pick(counting(0) > splat(r), block[r], load(row(corner, r))));
        for (idx i = j + LANES; i < n; i += LANES) transpose_block(from(m, j, i), from(m, i, j));
    }
}
