/* The careful smoother's backward step: from the distribution of the next step's sources to that of this step's.
 * It is the Rauch-Tung-Striebel recursion, in coordinates where no gain needs an inverse. */
#ifndef KA_POSTERIOR_H
#define KA_POSTERIOR_H

#include "engine/engine.h"

typedef struct {
    gaussian_map later; /* the distribution of the next step's (δ, z) */
    gaussian_map now;
    mat next_state; /* how the noises of `later` move x[t+1] */
    bool *unknown_next;
} posterior;

INLINE bool wants_covariances(const ka_job *job) { return job->out.cov || job->out.var || job->out.lag_one; }

bool posterior_open(posterior *ps, engine *e);
/* Report step t from its `link` and `reach`, the belief that it led to, and what all the data say of δ.
 * `later` moves back to the link's own sources. */
bool posterior_step(posterior *ps, engine *e, idx t, const gaussian_map *link, flat_reach reach, const belief *next,
                    const flat_part *flat);

#endif
