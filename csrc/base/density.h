/* Sums of Gaussian log densities, kept as a deviance: -2 log-likelihood. */
#ifndef KA_DENSITY_H
#define KA_DENSITY_H

#include "linalg/simd.h"

#define LOG_2PI 1.8378770664093454836

/* Its value is sum + log(product). Multiplying the variances spares a logarithm for each. */
typedef struct {
    double sum, product;
} deviance;

#define NO_DEVIANCE ((deviance){0, 1})

/* Add log(factor). */
INLINE void deviance_scale(deviance *d, double factor)
{
    double product = d->product * factor;
    if (RARELY(!(product > 1e-250 && product < 1e250))) {
        d->sum += log(d->product) + log(factor);
        product = 1;
    }
    d->product = product;
}

/* Add one cell, given its variance and its squared standardised error. */
INLINE void deviance_add(deviance *d, double variance, double square)
{
    d->sum += LOG_2PI + square;
    deviance_scale(d, variance);
}

INLINE double deviance_value(deviance d) { return d.sum + log(d.product); }

#define TWO_PI 6.2831853071795864769
#define LOG_2 0.69314718055994530942

/* The same in lanes. Its product stays within a factor of √2 of 1, so it needs no branch. */
typedef struct {
    vec sum, product;
} lane_deviance;

/* For a factor between 1e-300 and 1e300. */
INLINE void lane_deviance_scale(lane_deviance *d, vec factor)
{
#if LANES == 1
    int exponent;
    frexp(d->product * factor * 1.4142135623730951, &exponent);
    d->product = ldexp(d->product * factor, 1 - exponent), d->sum += (exponent - 1) * LOG_2;
#else
    typedef uint64_t words __attribute__((vector_size(8 * LANES)));
    const uint64_t one = 0x3ff0000000000000, root_half = 0x3fe6a09e667f3bcd, two_to_52 = 0x4330000000000000;
    words shifted = (words)(d->product * factor) + (one - root_half);
    d->product = (vec)((shifted & 0xfffffffffffff) + root_half);
    d->sum = add_mul(d->sum, (vec)((shifted >> 52) | two_to_52) - splat(0x1p52 + 1023), splat(LOG_2));
#endif
}

/* log x = 2 (s + s³ / 3 + s⁵ / 5 + ...), where s = (x - 1) / (x + 1) */
INLINE vec lane_deviance_value(lane_deviance d)
{
    vec s = (d.product - splat(1)) / (d.product + splat(1)), power = s * s, terms[5];
    UNROLLED (k, 5) terms[k] = add_mul(splat(2.0 / (4 * k + 1)), splat(2.0 / (4 * k + 3)), power); /* Estrin's scheme */
    power *= power;
    vec low = add_mul(terms[0], terms[1], power), high = add_mul(terms[2], terms[3], power);
    power *= power;
    return add_mul(d.sum, s, add_mul(low, add_mul(high, terms[4], power), power));
}

/* For x between 1e-300 and 1e300. */
INLINE vec logarithm(vec x)
{
    lane_deviance d = {splat(0), splat(1)};
    lane_deviance_scale(&d, x);
    return lane_deviance_value(d);
}

/* For x <= 700: 2^k exp(r) with |r| <= log(2) / 2, and zero below e^-700. */
INLINE vec exponential(vec x)
{
#if LANES == 1
    return exp(x);
#else
    mask counts = x > splat(-700);
    x = pick(counts, x, splat(0));
    vec rounded = add_mul(splat(0x1.8p52 + 1023), x, splat(1.4426950408889634)), k = rounded - splat(0x1.8p52 + 1023);
    vec r = sub_mul(sub_mul(x, k, splat(0x1.62e42feep-1)), k, splat(0x1.a39ef35793c76p-33)), sum = splat(1);
    UNROLLED (i, 13) sum = add_mul(splat(1), sum, r * splat(1.0 / (13 - i)));
    return pick(counts, sum * (vec)(((mask)rounded & 0x7ff) << 52), splat(0));
#endif
}

#endif
