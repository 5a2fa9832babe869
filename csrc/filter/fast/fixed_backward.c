/* The backward pass with its sizes compiled in. */
#include "filter/fast/shapes.h"
/* shapes.h must come first */
#include "filter/fast/backward.h"

#define DEFINE(n, p)                                                                                                   \
    static idx kernel_##n##_##p(fast_path *f, const window *w, idx begin, idx end, const trace *out)                   \
    {                                                                                                                  \
        return run_backward(f, n, p, w, begin, end, out);                                                              \
    }
KERNELS(backward_kernel, fixed_backward)
