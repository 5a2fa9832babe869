#include "linalg/transfer.h"

/* Up to this many numbers are sooner moved one by one than transposed. */
enum { FEW = LANES / 4 };

void pull_lanes(idx count, vec *out, const double *const *from, idx skip)
{
    vec block[LANES];
    idx i = 0;
    for (; i + LANES <= count; i += LANES) {
        UNROLLED (lane, LANES) block[lane] = load(from[lane] + skip + i);
        transpose_lanes(block);
        UNROLLED (k, LANES) out[i + k] = block[k];
    }
    if (count - i > FEW) {
        UNROLLED (lane, LANES) block[lane] = load_some(from[lane] + skip + i, count - i);
        transpose_lanes(block);
        UNROLLED (k, LANES)
            if (i + k < count) out[i + k] = block[k];
        return;
    }
    for (; i < count; i++) {
        vec entry = splat(0);
        UNROLLED (lane, LANES) LANE(entry, lane) = from[lane][skip + i];
        out[i] = entry;
    }
}

INLINE void put(void *to, idx at, idx count, vec numbers, bool single)
{
    if (single) store_floats((float *)to + at, count, numbers);
    else if (IS_CONSTANT(count) && count == LANES) store((double *)to + at, numbers);
    else store_some((double *)to + at, count, numbers);
}

INLINE void push(idx count, void *const *to, idx skip, const vec *in, bool single)
{
    vec block[LANES];
    idx i = 0;
    for (; i + LANES <= count; i += LANES) {
        UNROLLED (k, LANES) block[k] = in[i + k];
        transpose_lanes(block);
        UNROLLED (lane, LANES)
            if (to[lane]) put(to[lane], skip + i, LANES, block[lane], single);
    }
    if (count - i <= FEW && !single) {
        for (; i < count; i++)
            UNROLLED (lane, LANES)
                if (to[lane]) ((double *)to[lane])[skip + i] = ((const double *)(in + i))[lane];
    }
    if (i == count) return;
    UNROLLED (k, LANES) block[k] = i + k < count ? in[i + k] : splat(0);
    transpose_lanes(block);
    UNROLLED (lane, LANES)
        if (to[lane]) put(to[lane], skip + i, count - i, block[lane], single);
}

void push_lanes(idx count, double *const *to, idx skip, const vec *in)
{
    void *addresses[LANES];
    UNROLLED (lane, LANES) addresses[lane] = to[lane];
    push(count, addresses, skip, in, false);
}

void push_floats(idx count, float *const *to, idx skip, const vec *in)
{
    void *addresses[LANES];
    UNROLLED (lane, LANES) addresses[lane] = to[lane];
    push(count, addresses, skip, in, true);
}
