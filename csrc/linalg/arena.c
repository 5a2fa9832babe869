#define _DEFAULT_SOURCE /* for madvise */
#include "linalg/arena.h"

#include <stdlib.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#ifdef __SANITIZE_ADDRESS__
enum { LINE = 64, BLOCK = 1 }; /* a block for each part, so that an overrun shows */
#else
enum { LINE = 64, BLOCK = 1 << 13 };
#endif

void ask_for_huge_pages(char *block, size_t bytes)
{
#ifdef MADV_HUGEPAGE
    const size_t page = 1 << 12, skipped = page - (uintptr_t)block % page;
    if (bytes >= 1 << 22) madvise(block + skipped, bytes - skipped, MADV_HUGEPAGE);
#else
    (void)block, (void)bytes;
#endif
}

static void *take(arena *a, idx count, size_t size, bool zeroed)
{
    if (a->failed || (double)count * (double)size > (double)(SIZE_MAX / 2)) {
        a->failed = true;
        return NULL;
    }
    /* One spare line, so that a vector may be read from the last entry. */
    size_t bytes = ((size_t)count * size + 2 * LINE - 1) / LINE * LINE;
    if (bytes > a->left) {
        size_t room = bytes > BLOCK ? bytes : BLOCK;
        char *block = zeroed || room > bytes ? calloc(room + 2 * LINE, 1) : malloc(room + 2 * LINE);
        if (!block) {
            a->failed = true;
            return NULL;
        }
        ask_for_huge_pages(block, room);
        *(void **)block = a->blocks;
        a->blocks = block;
        a->next = block + 2 * LINE - (uintptr_t)block % LINE;
        a->left = room;
    }
    char *taken = a->next;
    a->next += bytes;
    a->left -= bytes, a->taken += bytes;
    return taken;
}

void *arena_take(arena *a, idx count, size_t size) { return take(a, count, size, true); }

void *arena_take_unzeroed(arena *a, idx count, size_t size) { return take(a, count, size, false); }

void arena_free(arena *a)
{
    while (a->blocks) {
        void *earlier = *(void **)a->blocks;
        free(a->blocks);
        a->blocks = earlier;
    }
    *a = (arena){0};
}
