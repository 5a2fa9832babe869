#include "linalg/inverse.h"

/* The same sweep with a block for each pivot, so that its work is in products. */
void invert_by_blocks(idx n, mat m, double *pivots, double *work)
{
    const mat block = {work, INVERSE_BLOCK}, shares = from(block, INVERSE_BLOCK, 0),
              panel = {row(shares, n), padded(n)};
    for (idx j = 0; j < n; j += INVERSE_BLOCK) {
        const idx size = least(INVERSE_BLOCK, n - j), later = j + size;
        copy_rows(n, size, shares, from(m, 0, j));
        copy_rows(size, size, block, from(m, j, j));
        if (size == INVERSE_BLOCK) sweep(INVERSE_BLOCK, block, pivots + j);
        else sweep(size, block, pivots + j);
        MULTIPLY(.rows = size, .cols = n, .depth = size, .out = panel, .left = plain(block), .right = from(m, j, 0));
        copy_rows(size, size, from(panel, 0, j), block);
        clear_rows(n, size, from(m, 0, j));
        copy_rows(size, n, from(m, j, 0), panel);
        MULTIPLY(.rows = j, .cols = n, .depth = size, .out = m, .start = m, .left = plain(shares), .right = panel,
                 .subtract = true);
        MULTIPLY(.rows = n - later, .cols = n, .depth = size, .out = from(m, later, 0), .start = from(m, later, 0),
                 .left = plain(from(shares, later, 0)), .right = panel, .subtract = true);
    }
}
