/* One vector type of the hardware's width. Everything else is written over it, and compiled per instruction set.
 *
 * Products are fused only where the code says so: the careful smoother replays a step and needs the same bits. */
#ifndef KA_SIMD_H
#define KA_SIMD_H

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "names.h"

#define LANES KA_LANES
typedef int64_t idx;

#ifdef __clang__ /* clang-cl has no -ffp-contract, and does not define __GNUC__ */
#pragma STDC FP_CONTRACT OFF
#endif
#if defined(__GNUC__) || defined(__clang__)
#define INLINE static inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define RARELY(condition) __builtin_expect(!!(condition), 0)
#define IS_CONSTANT(x) __builtin_constant_p(x)
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
#define PREFETCH_NEAR(address) __builtin_prefetch(address, 0, 3)
#else
#define INLINE static __forceinline
#define NOINLINE __declspec(noinline)
#define RARELY(condition) (condition)
#define IS_CONSTANT(x) 0
#define PREFETCH(address) (void)(address)
#define PREFETCH_NEAR(address) (void)(address)
#endif

#if defined(__clang__) /* given a count, it unrolls before it inlines, and takes many times as long to compile */
#pragma clang diagnostic ignored "-Wpass-failed"
#define UNROLL _Pragma("clang loop unroll(full)")
#elif defined(__GNUC__)
#define UNROLL _Pragma("GCC unroll 16")
#else
#define UNROLL
#endif

#define UNROLLED(i, count) UNROLL for (int i = 0; i < (count); i++)

#if LANES == 1
typedef double vec;
typedef int64_t mask;
#define LANE(v, i) (&(v))[0 * (i)]
INLINE vec splat(double x) { return x; }
INLINE vec pick(mask which, vec yes, vec no) { return which ? yes : no; }
INLINE vec magnitude(vec v) { return fabs(v); }
#else
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef __typeof__((vec){0} < (vec){0}) mask;
#define LANE(v, i) (v)[i]
INLINE vec splat(double x) { return x - (vec){0}; }
#if LANES == 2 && defined(__SSE2__)
#include <emmintrin.h>
/* GCC 12 takes the plain form for a blend, which SSE2 lacks, and may crash on it. */
INLINE vec pick(mask which, vec yes, vec no)
{
    return _mm_or_pd(_mm_and_pd((vec)which, yes), _mm_andnot_pd((vec)which, no));
}
#else
INLINE vec pick(mask which, vec yes, vec no) { return (vec)((which & (mask)yes) | (~which & (mask)no)); }
#endif
INLINE vec magnitude(vec v) { return (vec)((mask)v & INT64_MAX); }
#endif

/* a b + c, and c - a b */
#if LANES == 8
#include <immintrin.h>
INLINE vec add_mul(vec c, vec a, vec b) { return _mm512_fmadd_pd(a, b, c); }
INLINE vec sub_mul(vec c, vec a, vec b) { return _mm512_fnmadd_pd(a, b, c); }
#elif LANES == 4
#include <immintrin.h>
INLINE vec add_mul(vec c, vec a, vec b) { return _mm256_fmadd_pd(a, b, c); }
INLINE vec sub_mul(vec c, vec a, vec b) { return _mm256_fnmadd_pd(a, b, c); }
#elif LANES == 2 && defined(__aarch64__)
#include <arm_neon.h>
INLINE vec add_mul(vec c, vec a, vec b) { return vfmaq_f64(c, a, b); }
INLINE vec sub_mul(vec c, vec a, vec b) { return vfmsq_f64(c, a, b); }
#else
INLINE vec add_mul(vec c, vec a, vec b) { return c + a * b; }
INLINE vec sub_mul(vec c, vec a, vec b) { return c - a * b; }
#endif

INLINE vec load(const double *from) { return *(const vec *)from; }
INLINE void store(double *to, vec v) { *(vec *)to = v; }

/* The first `count` lanes alone; the others load as zero. */
#if LANES == 8
INLINE vec load_some(const double *from, idx count) { return _mm512_maskz_loadu_pd((1 << count) - 1, from); }
INLINE void store_some(double *to, idx count, vec v) { _mm512_mask_storeu_pd(to, (1 << count) - 1, v); }
#else
INLINE vec load_some(const double *from, idx count)
{
    vec v = splat(0);
    UNROLLED (i, LANES)
        if (i < count) LANE(v, i) = from[i];
    return v;
}

INLINE void store_some(double *to, idx count, vec v)
{
    UNROLLED (i, LANES)
        if (i < count) to[i] = LANE(v, i);
}
#endif

#if LANES == 8
INLINE vec load_floats(const float *from) { return _mm512_cvtps_pd(_mm256_loadu_ps(from)); }
INLINE void store_floats(float *to, idx count, vec v)
{
    _mm256_mask_storeu_ps(to, (1 << count) - 1, _mm512_cvtpd_ps(v));
}
#else
INLINE vec load_floats(const float *from)
{
    vec v = splat(0);
    UNROLLED (i, LANES) LANE(v, i) = from[i];
    return v;
}

INLINE void store_floats(float *to, idx count, vec v)
{
    UNROLLED (i, LANES)
        if (i < count) to[i] = (float)LANE(v, i);
}
#endif

/* A set of lanes as the bits of a number. */
enum { ALL_LANES = (1 << LANES) - 1 };
INLINE mask every_lane(void) { return splat(0) == splat(0); }

INLINE int lane_bits(mask which)
{
#if LANES == 8
    return _mm512_movepi64_mask((__m512i)which);
#elif LANES == 4
    return _mm256_movemask_pd((__m256d)which);
#else
    int bits = 0;
    UNROLLED (i, LANES) bits |= (LANE(which, i) != 0) << i;
    return bits;
#endif
}

/* Of a number that has one. */
INLINE uint32_t lowest_bit(uint32_t bits)
{
#if defined(__GNUC__) || defined(__clang__)
    return (uint32_t)__builtin_ctz(bits);
#else
    uint32_t place = 0;
    while (!(bits >> place & 1)) place++;
    return place;
#endif
}

INLINE mask lanes_in(int bits)
{
    mask which = every_lane();
    UNROLLED (i, LANES) LANE(which, i) = 1 << i;
    return (which & bits) != 0;
}

/* first, first + 1, ... */
INLINE vec counting(idx first)
{
    static const double offsets[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    return load(offsets) + splat((double)first);
}

INLINE double sum_lanes(vec v)
{
    double parts[LANES];
    store(parts, v);
    UNROLLED (i, LANES / 2) parts[i] += parts[i + LANES / 2];
    UNROLLED (i, LANES / 4) parts[i] += parts[i + LANES / 4];
    UNROLLED (i, LANES / 8) parts[i] += parts[i + LANES / 8];
    return parts[0];
}

#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 12)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (mask){__VA_ARGS__})
#endif

/* Transpose LANES vectors, by exchanging the off-diagonal blocks at each scale. */
INLINE void transpose_lanes(vec *v)
{
#define EXCHANGE(scale, low, high)                                                                                     \
    UNROLLED (i, LANES)                                                                                                \
        if (!(i & scale)) {                                                                                            \
            vec a = v[i], b = v[i + scale];                                                                            \
            v[i] = low, v[i + scale] = high;                                                                           \
        }
#if LANES == 8
    EXCHANGE(1, SHUFFLE(a, b, 0, 8, 2, 10, 4, 12, 6, 14), SHUFFLE(a, b, 1, 9, 3, 11, 5, 13, 7, 15))
    EXCHANGE(2, SHUFFLE(a, b, 0, 1, 8, 9, 4, 5, 12, 13), SHUFFLE(a, b, 2, 3, 10, 11, 6, 7, 14, 15))
    EXCHANGE(4, SHUFFLE(a, b, 0, 1, 2, 3, 8, 9, 10, 11), SHUFFLE(a, b, 4, 5, 6, 7, 12, 13, 14, 15))
#elif LANES == 4
    EXCHANGE(1, SHUFFLE(a, b, 0, 4, 2, 6), SHUFFLE(a, b, 1, 5, 3, 7))
    EXCHANGE(2, SHUFFLE(a, b, 0, 1, 4, 5), SHUFFLE(a, b, 2, 3, 6, 7))
#elif LANES == 2
    EXCHANGE(1, SHUFFLE(a, b, 0, 2), SHUFFLE(a, b, 1, 3))
#else
    (void)v;
#endif
#undef EXCHANGE
}

INLINE idx padded(idx count) { return (count + LANES - 1) & -(idx)LANES; }
INLINE idx least(idx a, idx b) { return a < b ? a : b; }
INLINE idx most(idx a, idx b) { return a > b ? a : b; }
INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

#endif
