/* The backward pass for the gradient, with its sizes compiled in. */
#include "fast/shapes.h"
/* shapes.h must come first */
#include "fast/score.h"

#define DEFINE(n, p)                                                                                                   \
    static idx score_##n##_##p(fast_path *f, const window *w, idx begin, idx end, const trace *out)                    \
    {                                                                                                                  \
        return run_score(f, n, p, w, begin, end, out);                                                                 \
    }
SHAPES(DEFINE)

backward_kernel *fixed_score(idx states, idx cells)
{
#define CHOOSE(n, p)                                                                                                   \
    if (states == n && cells == p) return score_##n##_##p;
    SHAPES(CHOOSE)
    return NULL;
}
