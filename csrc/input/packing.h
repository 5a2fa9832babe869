/* Where a series of a job has its steps and its results, with or without the extras of private.h. */
#ifndef KA_PACKING_H
#define KA_PACKING_H

#include "input/series.h"
#include "private.h"

typedef struct {
    idx steps, first; /* as in a job */
    idx stack_row;    /* its step 0 in the stacks that vary in time */
    idx result_row;   /* its first in the results */
} place;

INLINE const ka_extras *no_extras(void)
{
    static const ka_extras none;
    return &none;
}

INLINE place place_of(const ka_job *job, const ka_extras *extras, idx index)
{
    if (!extras->packed) return (place){job->steps, job->first, 0, index * (job->steps - job->first)};
    idx start = job->data.starts[index], rows = job->data.starts[index + 1] - start, ahead = extras->ahead;
    return (place){rows + ahead, ahead ? rows : 0, start + index * ahead, ahead ? index * ahead : start};
}

/* The series that is taken in this turn. */
INLINE idx series_in_turn(const ka_extras *extras, idx turn) { return extras->order ? extras->order[turn] : turn; }

#endif
