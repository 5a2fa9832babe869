/* The adaptive filter's step with its sizes compiled in, for as many outputs as states. */
#define FIXED_SIZES 1
#include "adaptive/step.h"

#define DEFINE(n)                                                                                                      \
    static ka_code step_##n(ka_recursion *r, const series *s, idx t)                                                   \
    {                                                                                                                  \
        (void)s;                                                                                                       \
        return run_adaptive((adaptive *)r, n, n, t);                                                                   \
    }
DEFINE(1)
DEFINE(2)
DEFINE(3)
DEFINE(4)

adaptive_kernel *adaptive_fixed(idx states)
{
    adaptive_kernel *const kernels[] = {step_1, step_2, step_3, step_4};
    return states <= 4 ? kernels[states - 1] : NULL;
}
