/* The fixed lag with its sizes compiled in, for the commonest shapes. */
#include "filter/fast/shapes.h"
/* shapes.h must come first */
#include "filter/fast/lagged_steps.h"

#undef SHAPES
#define SHAPES COMMON_SHAPES
#define DEFINE(n, p)                                                                                                   \
    static idx kernel_##n##_##p(lagged_pass *g, const window *w, idx begin, idx end, const trace *out)                 \
    {                                                                                                                  \
        return run_lagged(g, n, p, w, begin, end, out);                                                                \
    }
KERNELS(lagged_kernel, fixed_lagged)
