/* The backward pass for the gradient, with its sizes compiled in. */
#include "filter/fast/shapes.h"
/* shapes.h must come first */
#include "filter/fast/score.h"

#define DEFINE(n, p)                                                                                                   \
    static idx kernel_##n##_##p(fast_path *f, const window *w, idx begin, idx end, const trace *out)                   \
    {                                                                                                                  \
        return run_score(f, n, p, w, begin, end, out);                                                                 \
    }
KERNELS(backward_kernel, fixed_score)
