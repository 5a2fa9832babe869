/* The verbs by increments, at O(n) a step for a sparse transition and O(n² p) for a dense one.
 *
 * A series is either done, or left to the engine with a reason. Which one depends on that series alone. */
#ifndef KA_INCREMENTS_H
#define KA_INCREMENTS_H

#include "engine/focus.h"
#include "engine/report.h"
#include "filter/increments/columns.h"

/* The largest relative error that the watch may estimate. */
#define MOST_ERROR 1e-7

typedef struct {
    const ka_job *job;
    const ka_extras *extras;
    focus *focus; /* optional: the job is its */
    double effort;
    bool interrupted;

    /* These serve the next series too, if that has the same matrices and outputs. */
    arena of_model;
    bool *seen;       /* (all outputs) NULL until the model is open */
    ka_reason reason; /* why it does not suit */
    invariant_model model;
    opening opening;

    arena of_series;
    series source;
    gains gains;
    columns columns;
    mat adjoints, states; /* of the column that was last smoothed */
    double *first;
} increments;

/* Why no series of the job can take this path. */
ka_reason increments_suit(const ka_job *job, const ka_extras *extras);
ka_reason increments_run(increments *x, idx index);
void increments_close(increments *x);

/* Count some multiplications. False if the job is to stop. */
bool increments_tick(increments *x, double effort);
/* Move the gains to step t, and count a step of so many columns. False if digits are at risk. */
bool increments_advance(increments *x, idx t, idx count);
/* Into `adjoints`, `states` and `first`. Returns its error, as a share of the states' deviations, or infinity. */
double increments_smooth(increments *x, idx i);

bool score_by_increments(increments *x);

#endif
