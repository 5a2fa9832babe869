/* The (states, cells) that get kernels of their own. Each costs compile time, so the fallbacks have few. */
#ifndef KA_FAST_SHAPES_H
#define KA_FAST_SHAPES_H

#include "base/kernels.h"

/* clang-format off */
#define COMMON_SHAPES(X) X(1, 1) X(2, 1) X(3, 1) X(4, 1) X(2, 2) X(4, 2)
#if KA_ALL_SHAPES
#define SHAPES(X) COMMON_SHAPES(X)                  \
    X(5, 1) X(6, 1) X(7, 1) X(8, 1)                 \
    X(1, 2) X(3, 2) X(5, 2) X(6, 2) X(7, 2) X(8, 2) \
    X(1, 3) X(2, 3) X(3, 3) X(4, 3) X(5, 3) X(6, 3) X(7, 3) X(8, 3) \
    X(1, 4) X(2, 4) X(3, 4) X(4, 4) X(5, 4) X(6, 4) X(7, 4) X(8, 4)
/* clang-format on */
#else
#define SHAPES(X) COMMON_SHAPES(X)
#endif

#endif
