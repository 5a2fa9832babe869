/* The first steps from a flat prior, in lanes: Koopman's exact filter and smoother.
 *
 * The covariance is κ W + P as κ grows, and the gains, r and N are series in 1 / κ. That method decides a rank by the
 * size of a number, so it serves only where the number is plainly zero or plainly not. The careful path takes the rest.
 */
#ifndef KA_LANES_FLAT_H
#define KA_LANES_FLAT_H

#include "filter/lanes/tile.h"

typedef struct {
    tile tile; /* its window is one step */
    idx most_steps;
    vec *tape, *work;
} flat_lanes;

void flat_lanes_open(flat_lanes *o, arena *a, const tile *main);
/* Take the main tile's lanes until their flat states are determined, or if it is positive, up to step `until`. Returns
 * those that got there with at least `spare` steps left. They then begin there, and their results so far are written.
 */
int flat_lanes_forward(flat_lanes *o, tile *main, idx until, idx spare);
/* Smooth or score those steps, from the main tile's r and N. Returns the lanes that kept their digits. */
int flat_lanes_backward(flat_lanes *o, tile *main, int lanes);

#endif
