/* The classical passes with their sizes compiled in, for the commonest shapes. */
#include "filter/fast/shapes.h"
/* shapes.h must come first */
#include "filter/fast/classical_steps.h"

#undef SHAPES
#define SHAPES COMMON_SHAPES
#define DEFINE(n, p)                                                                                                   \
    static idx kernel_##n##_##p(classical_pass *c, const window *w, idx begin, idx end, const trace *out)              \
    {                                                                                                                  \
        return run_classical(c, n, p, w, begin, end, out);                                                             \
    }
KERNELS(classical_kernel, fixed_classical)
