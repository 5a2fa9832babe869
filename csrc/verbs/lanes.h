/* What the verbs' two uses of vector lanes share: many series, and the stretches of one. */
#ifndef KA_VERBS_LANES_H
#define KA_VERBS_LANES_H

#include "filter/lanes/tile.h"
#include "verbs/verbs.h"

/* Whether a tile can read the job and give its results. */
INLINE bool suits_lanes(const engine *e, const ka_job *job, const ka_extras *extras)
{
    const ka_results *out = &job->out;
    bool plain_results = job->first > 0 || job->target == KA_STATE;
    bool has_more = out->step_loglike || out->white || out->lag_one || job->later || job->data.first;
    return job->precision != KA_CAREFUL && plain_results && !has_more && !needs_noise_sources(job) &&
           !e->window.projects && tile_can_read(job, extras);
}

/* Whether it pays for each lane to find its own gains. */
INLINE bool has_own_gains_in_lanes(const engine *e)
{
    enum { MOST_STATES = 8, MOST_CELLS = 4 };
    return e->n <= MOST_STATES && e->window.p <= MOST_CELLS && LANES > 1 && !e->job->model.cross_cov.data;
}

/* Take the careful steps that a series has begun with. Returns whether it reaches the fast path soon enough. */
bool take_opening(engine *e, idx end);
/* Move a filter between the engine's fast path and a lane. */
void exchange_with_lane(engine *e, idx lane, vec *moments, lane_deviance *total, bool with_cov, bool into_lane);

/* What series with the same gains share of the score: the sums and the prior's part for data that are all zero, laid
 * out as one series' results. NULL if that is in doubt. */
const double *score_shared_part(engine *e);
/* Write these lanes' sums, with that part if the tile has shared gains. Returns those that are finite. */
int write_lane_scores(tile *t, const double *shared, int lanes);

#endif
