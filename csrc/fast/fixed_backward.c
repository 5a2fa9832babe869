/* The backward pass with its sizes compiled in. */
#include "fast/shapes.h"
/* shapes.h must come first */
#include "fast/backward.h"

#define DEFINE(n, p)                                                                                                   \
    static idx backward_##n##_##p(fast_path *f, const window *w, idx begin, idx end, const trace *out)                 \
    {                                                                                                                  \
        return run_backward(f, n, p, w, begin, end, out);                                                              \
    }
SHAPES(DEFINE)

backward_kernel *fixed_backward(idx states, idx cells)
{
#define CHOOSE(n, p)                                                                                                   \
    if (states == n && cells == p) return backward_##n##_##p;
    SHAPES(CHOOSE)
    return NULL;
}
