/* Kernels with their sizes compiled in. A file defines SHAPES(X), a list of X(n, p), and DEFINE(n, p), which makes
 * kernel_n_p. KERNELS then makes them all, and the function that finds one or gives NULL. Include this first. */
#ifndef KA_KERNELS_H
#define KA_KERNELS_H

#define FIXED_SIZES 1

#define CHOOSE(n, p)                                                                                                   \
    if (first == n && second == p) return kernel_##n##_##p;
#define KERNELS(type, finder)                                                                                          \
    SHAPES(DEFINE)                                                                                                     \
    type *finder(idx first, idx second) { SHAPES(CHOOSE) return NULL; }

#endif
