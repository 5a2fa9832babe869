/* The adaptive filter's step with its sizes compiled in, for as many outputs as states. */
#include "base/kernels.h"
/* kernels.h must come first */
#include "learning/adaptive/step.h"

#if KA_ALL_SHAPES
#define SHAPES(X) X(1, 1) X(2, 2) X(3, 3) X(4, 4)
#else
#define SHAPES(X) X(1, 1) X(2, 2)
#endif
#define DEFINE(n, p)                                                                                                   \
    static ka_code kernel_##n##_##p(ka_recursion *r, const series *s, idx t)                                           \
    {                                                                                                                  \
        (void)s;                                                                                                       \
        return run_adaptive((adaptive *)r, n, p, t);                                                                   \
    }
KERNELS(adaptive_kernel, adaptive_fixed)
