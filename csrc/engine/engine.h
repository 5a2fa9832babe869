/* The filter over one series at a time. It moves between the fast and the careful path as the problem demands.
 *
 * A flat prior, or a model with exact observations, starts on the careful path. That hands over once its factor can be
 * rounded to a covariance without loss. When the fast path gives up on a step, the careful path takes that step. */
#ifndef KA_ENGINE_H
#define KA_ENGINE_H

#include "engine/focus.h"
#include "engine/report.h"

#define NEVER ((idx)1 << 62)

typedef struct {
    idx step;                /* the next one to take */
    bool careful;            /* which path holds the state */
    idx hold;                /* no handover before this step */
    idx patience;            /* how long the next alarm holds the careful path */
    idx folded, handed_over; /* the steps before which these last happened, or -1 */
    deviance total;          /* without the flat part's share */
} progress;

typedef struct {
    const ka_job *job;
    focus *focus; /* optional: the job is its */
    const ka_extras *extras;
    arena arena;
    idx n;
    window window;
    report report;
    fast_path fast;
    progress now;
    ka_status status;
    ka_doubt doubt; /* the first */
    ka_tally tally;
    double effort;                    /* multiplications since the last look at `interrupted` */
    double *window_mean, *window_cov; /* moments on their way to the report */
    double *saved;                    /* the fast path's state at the start of a window */

    bool careful_is_open; /* easy problems never need what follows */
    idx earliest_fold;
    belief belief;
    belief unfolded; /* for the score: as it was just before the fold */
    careful_path careful;
    gaussian_map settled;
    mat noise_root, square;
    idx noise_rank; /* -1 if the root is out of date */
    double *y_size, *raw_row;
} engine;

/* Functions that return a bool have set `status` when it is false. */
bool engine_fail(engine *e, ka_code code, idx step);
/* Note that an answer hangs on rounding. The job goes on. */
void engine_doubt(engine *e, ka_doubt_kind kind, idx step, idx state);
/* The same for the flat states, if any does; see flat_find_doubtful. */
void engine_check_flat(engine *e, const flat_part *flat, idx step, bool complete);
/* Mark what is unknown of the job's target. If no more data will come, give the `step`, to doubt what is known only
 * to rounding; otherwise -1. */
void engine_find_unknown(engine *e, const flat_part *flat, flat_reach reach, idx step);
/* Doubt a belief that started from x = δ; see find_growth. */
void engine_check_growth(engine *e, idx step, double most_growth);
bool engine_has_memory(engine *e);
bool engine_open(engine *e, const ka_job *job);
bool engine_open_careful(engine *e);
void engine_close(engine *e);

/* Turn to a series. Then start from its prior, with no handover before step `hold`. */
bool engine_select(engine *e, idx index);
bool engine_start(engine *e, idx hold);

/* Have step t in the window; if it is not there, load the steps from `first` up to `end`, or as many as fit. */
bool engine_load(engine *e, idx t, idx first, idx end);
/* Count the work of some steps, and see whether to stop. */
bool engine_tick(engine *e, idx steps);

/* Step t, which is in the window, as the careful path takes it. */
step_model engine_step_model(engine *e, idx t);
/* Take the next step on the careful path, whose link then holds what `target` and `linked` ask for. */
bool engine_careful_step(engine *e, const estimand *target, bool linked, idx end);
/* After a careful step: go over to the fast path if that is safe. */
void engine_consider_handover(engine *e);
/* The fast path gave up at the next step. */
bool engine_turn_careful(engine *e);
/* Multiply the state's covariance, given the flat states, by this. */
void engine_inflate(engine *e, double factor);
/* Take fast steps, up to `end` or the window's end. Returns the step at which it gave up, or -1. */
idx engine_fast_steps(engine *e, idx end, const trace *out);

/* Report a map from the present belief's sources to the target at step t, whose `reach` tells what is unknown. */
bool engine_report(engine *e, idx at, idx t, const gaussian_map *map, flat_reach reach);
/* The flat part's share of the deviance, which `total` lacks. */
double flat_share(engine *e);
double engine_loglike(engine *e);

/* To and from KA_STATE_SIZE doubles, exactly and whatever the instruction set. */
void engine_export(engine *e, double *state);
bool engine_import(engine *e, const double *state);
/* The parts of such a state on the fast path; see fast_view. */
typedef struct {
    double *mean, *cov, *high, *low;
    deviance *total;
} fast_state;
INLINE idx stored_fast_size(idx n) { return 9 + 3 * n + n * n; }
INLINE idx step_of_state(const double *state) { return (idx)state[0]; }
INLINE bool is_fast_state(const double *state) { return state[3] == 0; }
fast_state fast_state_in(double *state, idx n);
/* The same of a state that it begins, at this step. */
fast_state new_fast_state(double *state, idx n, idx step);
/* The belief in a state that KA_SEGMENT or KA_JOIN exported with all n of its flat states, and the deviance. */
deviance read_segment(const double *state, belief *to);

INLINE idx most_flat(const ka_job *job)
{
    bool has_operators =
        job->start || job->later || job->verb == KA_SEGMENT || job->verb == KA_BACKWARD || job->verb == KA_TWO_FILTER;
    return job->model.prior_flat.data || has_operators ? job->model.states : 0;
}

/* This series' part of a result that has `size` numbers for each series. */
INLINE double *share_of(const engine *e, double *result, idx size)
{
    return result ? result + e->window.source.index * size : NULL;
}

/* The same for step t of a result that has `size` numbers for each step that is reported. */
INLINE double *step_share(const engine *e, double *result, idx t, idx size)
{
    return result ? result + (e->window.source.result_row + t - e->job->first) * size : NULL;
}

#endif
