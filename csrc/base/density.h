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

#endif
