/* Between numbers that lie together for each series, and vectors that have a series in each lane. */
#ifndef KA_TRANSFER_H
#define KA_TRANSFER_H

#include "linalg/arena.h"

INLINE vec *take_vectors(arena *a, idx count) { return arena_take(a, count, sizeof(vec)); }

INLINE void copy_vectors(idx count, vec *out, const vec *in)
{
    EACH (i, count) out[i] = in[i];
}

INLINE void splat_each(idx count, vec *out, const double *in)
{
    EACH (i, count) out[i] = splat(in ? in[i] : 0);
}

/* out (count) from each lane's `count` numbers, `skip` after its address. */
void pull_lanes(idx count, vec *out, const double *const *from, idx skip);
/* The other way. A lane whose address is NULL is left out. */
void push_lanes(idx count, double *const *to, idx skip, const vec *in);
void push_floats(idx count, float *const *to, idx skip, const vec *in);

#endif
