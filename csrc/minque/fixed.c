/* MINQUE's step with its sizes compiled in. */
#define FIXED_SIZES 1
#include "minque/step.h"

/* (states, appended noises) */
#define SHAPES(X) X(1, 0) X(2, 0) X(3, 0) X(4, 0) X(5, 0) X(6, 0) X(7, 0) X(8, 0) X(1, 2) X(2, 2) X(3, 2) X(4, 2)
#define DEFINE(n, p)                                                                                                   \
    static ka_code step_##n##_##p(ka_recursion *r, const series *s, idx t)                                             \
    {                                                                                                                  \
        return run_minque((minque *)r, n, n + p, s, t);                                                                \
    }
SHAPES(DEFINE)

minque_kernel *minque_fixed(idx states, idx appended)
{
#define CHOOSE(n, p)                                                                                                   \
    if (states == n && appended == p) return step_##n##_##p;
    SHAPES(CHOOSE)
    return NULL;
}
