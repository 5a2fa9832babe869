/* The verbs. Each does a job for the series from `begin` up to `end`, and leaves any failure in the engine's status. */
#ifndef KA_VERBS_H
#define KA_VERBS_H

#include "engine/engine.h"

typedef void verb(engine *e, idx begin, idx end);
verb run_filter, run_smoother, run_sampler, run_fixed_lag, run_fixed_point, run_information, run_two_filter,
    run_simulation, run_segment, run_join, run_scorer, run_rts, run_balanced, run_ahead;
/* The two-filter smoother with square roots. */
verb join_carefully;

/* Whether the information filter may try without them. */
INLINE bool suits_information_form(const ka_job *job) { return job->precision != KA_CAREFUL && !job->model.exact; }

/* Filter from the engine's step up to `end`, and report what the job asks for. */
bool filter_until(engine *e, idx end);
/* The same for as much of the way as lanes and threads can take, which may be none of it. */
bool filter_in_stretches(engine *e, idx end);

/* What a verb does for the selected series, outside the vector lanes. */
typedef struct {
    void *self;
    bool (*alone)(void *self, engine *e);
    /* The smoother's: take the steps before `end`, given the fast path's r and N there. False if it would lose digits.
     * A smoother that has none takes no lanes. */
    bool (*opening)(void *self, engine *e, idx end, const double *adjoint, const double *curvature);
} series_verb;

INLINE bool smooths_in_place(const ka_job *job) { return job->target == KA_STATE && job->out.cov; }
/* Smooth the selected series with lanes and threads. False if they do not serve. */
bool smooth_in_stretches(engine *e, series_verb verb);
/* Report the smoothed moments of the steps from `first` up to `end`. Returns the step that would lose digits, or -1. */
idx report_smoothed(engine *e, idx first, idx end, const trace *moments);

/* Run the series, several at a time in vector lanes where that serves. */
void run_many(engine *e, idx begin, idx end, series_verb verb);

/* Make attempts at the selected series, each with the careful path held `growth` times as far as the step at which the
 * last one gave up. An attempt returns that step, or -1. */
INLINE void retry_carefully(void *self, engine *e, idx (*attempt)(void *self, engine *e, idx hold), idx growth)
{
    for (idx hold = 0, alarm; (alarm = attempt(self, e, hold)) >= 0 && e->status.code == KA_OK;)
        hold = growth * (alarm + 1) + e->n;
}

/* The step at which a forward pass over the selected series may stop. */
INLINE idx forward_end(const engine *e) { return e->job->verb == KA_LOGLIKE ? e->window.source.end : e->job->steps; }

INLINE void write_loglike(engine *e)
{
    if (e->now.careful && !e->job->later) engine_check_flat(e, &e->belief.flat, e->now.step - 1, true);
    if (e->job->out.loglike) *share_of(e, e->job->out.loglike, 1) = engine_loglike(e);
}

#endif
