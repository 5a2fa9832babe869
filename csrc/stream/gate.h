/* What a run of rejected rows means. */
#ifndef KA_GATE_H
#define KA_GATE_H

#include "filter/lanes/step.h"

/* Real outliers come in short bursts, whatever the model says. */
#define SHORTEST_ABSURD_RUN 10
#define ABSURD_CHANCE 1e-12

/* The length at which a run is reported. */
INLINE double absurd_run(const double *gate, idx recover)
{
    double chance = erfc(sqrt(gate[1] / 2));
    return (double)recover + larger(SHORTEST_ABSURD_RUN, ceil(log(ABSURD_CHANCE) / log(chance)));
}

/* Blank the row where it is an outlier, and count on each lane's `run`. Returns the outliers. Takes from `sound` the
 * lanes whose run needs more than that. */
INLINE mask gate_lanes(idx p, lane_row r, const double *gate, idx recover, vec *run, int *sound)
{
    vec limit = gate_of(p, r, gate);
    mask outlier = squares_of(p, r) > limit;
    *run = pick(outlier, *run + splat(1), pick(limit < splat(INFINITY), splat(0), *run));
    if (!RARELY(lane_bits(outlier))) return outlier;
    EACH (j, p) *sound &= lane_bits(magnitude(r.error[j]) < splat(INFINITY));
    if (recover) *sound &= ~lane_bits(outlier & (*run > splat((double)recover)));
    else if (lane_bits(*run >= splat(SHORTEST_ABSURD_RUN)))
        *sound &= ~lane_bits(outlier & (*run == splat(absurd_run(gate, 0))));
    blank_row(p, r, outlier);
    return outlier;
}

#endif
