/* Smoothing over a fixed lag in covariance form, at a cost that does not depend on the lag.
 *
 * Time is cut into blocks of one lag, so that the rows which a step waits for are the rest of its block and the start
 * of the next. The first part is the backward pass from the block's end. With the link G = Cov(x[end], x[t]), the
 * second adds r G to the mean and takes G'N G from the covariance, where r and N are summed forwards from that end. */
#ifndef KA_FAST_LAGGED_H
#define KA_FAST_LAGGED_H

#include "filter/fast/fast.h"

typedef struct lagged_pass lagged_pass;
/* As a backward_kernel, but forwards: a step's predicted moments give way to the estimate of the step a lag before. */
typedef idx lagged_kernel(lagged_pass *g, const window *w, idx begin, idx end, const trace *out);

struct lagged_pass {
    fast_path fast; /* with a workspace of its own, as the filter runs between its windows */
    lagged_kernel *kernel;
    idx lag, taken, place; /* the place in its block of the next step */
    idx steady;            /* for how many steps the gain has stayed the same */
    double *slots;         /* one for each place, after one for a block's start */
};

typedef struct {
    /* Of the present block's step. */
    mat cov, closed_loop, white, scaled;
    double *mean, *pull; /* a and C'F⁻¹e */
    /* From the block's start to just after that step: the product of the closed loops, and N. */
    mat reach, curvature;
    /* Of the step a block before, given its own block; and then its covariance given the whole lag. */
    double *estimate, *size;
    mat link, within, result;
} lag_slot;

INLINE idx lag_slot_size(idx n, idx p) { return (4 + 2 * p + 7 * padded(n)) * padded(n); }

INLINE lag_slot lag_slot_at(const lagged_pass *g, idx n, idx p, idx place)
{
    const idx wide = padded(n);
    double *at = g->slots + (1 + place) * lag_slot_size(n, p);
#define ROWS(count) (at += (count) * wide, (mat){at - (count) * wide, wide})
    lag_slot s;
    s.mean = ROWS(1).at, s.pull = ROWS(1).at, s.estimate = ROWS(1).at, s.size = ROWS(1).at;
    s.white = ROWS(p), s.scaled = ROWS(p);
    s.cov = ROWS(wide), s.closed_loop = ROWS(wide), s.reach = ROWS(wide), s.curvature = ROWS(wide);
    s.link = ROWS(wide), s.within = ROWS(wide), s.result = ROWS(wide);
#undef ROWS
    return s;
}

void lagged_open(lagged_pass *g, arena *a, const fast_path *f, idx lag);
/* Start at the step where the filter is. */
void lagged_start(lagged_pass *g, const fast_path *f);
/* Once the rows have ended, estimate the step that is `back` before that end. Call it for each from the earliest that
 * is left. Returns false if it would lose digits. */
bool lagged_finish(lagged_pass *g, idx back, const trace *out);

lagged_kernel *fixed_lagged(idx n, idx p), general_lagged;

#endif
