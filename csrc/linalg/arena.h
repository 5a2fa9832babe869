/* Zeroed, aligned workspace that is all freed at once. Take what is needed, then look at `failed` once. */
#ifndef KA_ARENA_H
#define KA_ARENA_H

#include "linalg/matrix.h"

typedef struct {
    void *blocks;
    char *next;
    size_t left, taken;
    bool failed;
} arena;

void *arena_take(arena *a, idx count, size_t size);
void *arena_take_unzeroed(arena *a, idx count, size_t size);
void arena_free(arena *a);
/* The first touch of small pages can cost more than the recursion that fills them. */
void ask_for_huge_pages(char *block, size_t bytes);

INLINE double *take_doubles(arena *a, idx count) { return arena_take(a, count, sizeof(double)); }
INLINE mat take_matrix(arena *a, idx rows, idx cols)
{
    return (mat){take_doubles(a, rows * padded(cols)), padded(cols)};
}
/* Padded downwards too, as `mirror` and `transpose` need. */
INLINE mat take_square(arena *a, idx n) { return take_matrix(a, padded(n), n); }

#endif
