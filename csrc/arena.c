#include "arena.h"

#include <stdlib.h>

#ifdef __SANITIZE_ADDRESS__
enum { LINE = 64, BLOCK = 1 }; /* a block for each part, so that an overrun shows */
#else
enum { LINE = 64, BLOCK = 1 << 13 };
#endif

void *arena_take(arena *a, idx count, size_t size)
{
    if (a->failed || (double)count * (double)size > (double)(SIZE_MAX / 2)) {
        a->failed = true;
        return NULL;
    }
    /* One spare line, so that a vector may be read from the last entry. */
    size_t bytes = ((size_t)count * size + 2 * LINE - 1) / LINE * LINE;
    if (bytes > a->left) {
        size_t room = bytes > BLOCK ? bytes : BLOCK;
        char *block = calloc(room + 2 * LINE, 1);
        if (!block) {
            a->failed = true;
            return NULL;
        }
        *(void **)block = a->blocks;
        a->blocks = block;
        a->next = block + 2 * LINE - (uintptr_t)block % LINE;
        a->left = room;
    }
    char *taken = a->next;
    a->next += bytes;
    a->left -= bytes;
    return taken;
}

void arena_free(arena *a)
{
    while (a->blocks) {
        void *earlier = *(void **)a->blocks;
        free(a->blocks);
        a->blocks = earlier;
    }
    *a = (arena){0};
}
