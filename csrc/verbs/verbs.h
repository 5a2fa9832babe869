/* The verbs. Each does a job for the series from `begin` up to `end`, and leaves any failure in the engine's status. */
#ifndef KA_VERBS_H
#define KA_VERBS_H

#include "verbs/engine.h"

typedef void verb(engine *e, idx begin, idx end);
verb run_filter, run_smoother, run_sampler, run_fixed_lag, run_fixed_point, run_information, run_two_filter, run_simulation;

/* Filter from the engine's step up to `end`, and report what the job asks for. */
bool filter_until(engine *e, idx end);

INLINE void write_loglike(engine *e)
{
    if (e->job->out.loglike) *share_of(e, e->job->out.loglike, 1) = engine_loglike(e);
}

#endif
