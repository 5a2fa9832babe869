/* A model's coefficients by number, for code that treats them alike. */
#ifndef KA_COEFFICIENTS_H
#define KA_COEFFICIENTS_H

#include "linalg/matrix.h"

/* In the order of ka_model. */
enum {
    TRANSITION,
    OBSERVATION,
    PROCESS_COV,
    OBS_COV,
    CROSS_COV,
    STATE_OFFSET,
    OBS_OFFSET,
    STATE_INPUT,
    OBS_INPUT,
    COEFFICIENTS
};

INLINE ka_array *coefficient_of(const ka_model *m, idx which)
{
    static const size_t offsets[] = {
        offsetof(ka_model, transition), offsetof(ka_model, observation), offsetof(ka_model, process_cov),
        offsetof(ka_model, obs_cov),    offsetof(ka_model, cross_cov),   offsetof(ka_model, state_offset),
        offsetof(ka_model, obs_offset), offsetof(ka_model, state_input), offsetof(ka_model, obs_input)};
    return (ka_array *)((const char *)m + offsets[which]);
}

typedef struct {
    idx rows, cols;
} extent;

INLINE extent extent_of(idx which, idx n, idx p, idx k)
{
    const extent all[] = {{n, n}, {p, n}, {n, n}, {p, p}, {n, p}, {1, n}, {1, p}, {n, k}, {p, k}};
    return all[which];
}

INLINE idx entries_of(idx which, idx n, idx p, idx k)
{
    extent own = extent_of(which, n, p, k);
    return own.rows * own.cols;
}

/* Those that a stream's row brings lead into it, and the rest are its own. */
INLINE bool is_of_move(idx which) { return which == TRANSITION || which == PROCESS_COV || which == STATE_OFFSET; }

#endif
