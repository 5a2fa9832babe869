/* A filter's mean, and what its covariance has beyond that of the increments: a row for each source.
 *
 * A gap adds a standard normal source, and a regressor is a flat one until a cell sees it. The opening has no
 * increments yet, so there all of the covariance is in sources. A step is O(n) for each, as they are seldom made
 * triangular.
 *
 * All is done twice, with a twin. An entry of a flat source on which the two disagree is rounding, and so zero. */
#ifndef KA_EXCESS_H
#define KA_EXCESS_H

#include "base/density.h"
#include "filter/increments/opening.h"

typedef struct {
    idx n, target, width; /* a row is the next state, the cells, and from `target` on whatever is to be reported */
    idx flats, count;     /* the rows are the mean, the flat sources, and then the others */
    idx capacity;
    mat rows[2], spare[2];
    double *work;
    deviance total; /* but for 2π */
} excess;

/* With room for so many sources, of which one step may add `added`. */
void excess_open(excess *e, arena *a, idx n, idx cells, idx q, idx flats, idx added);
/* A row of zeros at the end, with its twin. The flat ones must come first. */
idx excess_add(excess *e, bool is_flat);
/* Turn the rows' states into the next ones and their cells. The present states stay in `spare`. */
void excess_move(excess *e, const invariant_model *m);
/* Make zero what is rounding in the flat sources. False if that is in doubt. */
bool excess_tidy(excess *e);
/* Condition on cell j. `white` is its standardised error, or NaN if a flat source took it. False if digits are at risk.
 */
bool excess_take(excess *e, idx j, double y, double *white);

#endif
