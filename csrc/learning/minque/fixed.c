/* MINQUE's step with its sizes compiled in. */
#include "base/kernels.h"
/* kernels.h must come first */
#include "learning/minque/step.h"

/* (states, appended noises) */
#if KA_ALL_SHAPES
#define SHAPES(X) X(1, 0) X(2, 0) X(3, 0) X(4, 0) X(5, 0) X(6, 0) X(7, 0) X(8, 0) X(1, 2) X(2, 2) X(3, 2) X(4, 2)
#else
#define SHAPES(X) X(1, 0) X(2, 0) X(2, 2)
#endif
#define DEFINE(n, p)                                                                                                   \
    static ka_code kernel_##n##_##p(ka_recursion *r, const series *s, idx t)                                           \
    {                                                                                                                  \
        return run_minque((minque *)r, n, n + p, n, s, t);                                                             \
    }
KERNELS(minque_kernel, minque_fixed)
