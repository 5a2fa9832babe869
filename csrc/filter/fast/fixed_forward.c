/* The forward pass with its sizes compiled in. */
#include "filter/fast/shapes.h"
/* shapes.h must come first */
#include "filter/fast/forward.h"

#define DEFINE(n, p)                                                                                                   \
    static idx kernel_##n##_##p(fast_path *f, const window *w, idx begin, idx end, deviance *total, const trace *out)  \
    {                                                                                                                  \
        return run_forward(f, n, p, w, begin, end, total, out);                                                        \
    }
KERNELS(forward_kernel, fixed_forward)
