/* Asking the caller whether to stop: often enough for Ctrl-C, and too seldom to cost anything. */
#ifndef KA_INTERRUPTION_H
#define KA_INTERRUPTION_H

#include "linalg/simd.h"

#define EFFORT_BETWEEN_LOOKS 3e8

/* `effort` counts the multiplications since the last look. */
INLINE bool should_stop(double *effort, double more, int (*interrupted)(void *), void *context)
{
    *effort += more;
    if (*effort < EFFORT_BETWEEN_LOOKS) return false;
    *effort = 0;
    return interrupted && interrupted(context);
}

#endif
