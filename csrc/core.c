/* The entry points of the core, for the instruction set that this file is compiled for. */
#include "bank/bank.h"
#include "input/flow.h"
#include "input/pseudo.h"
#include "kinds/mixture/blend.h"
#include "kinds/grid/chain.h"
#include "kinds/nonlinear/passes.h"
#include "learning/arma/search.h"
#include "learning/arma/seasons.h"
#include "learning/arma/stationary.h"
#include "recursion/recursion.h"
#include "stream/stream.h"
#include "kinds/switching/switching.h"
#include "verbs/increments/increments.h"
#include "verbs/verbs.h"

static ka_status run_engine(const ka_job *job, const ka_extras *extras, focus *own, ka_tally *tally, idx begin, idx end)
{
    static verb *const verbs[] = {
        [KA_LOGLIKE] = run_filter,
        [KA_PREDICT] = run_filter,
        [KA_FILTER] = run_filter,
        [KA_SMOOTH] = run_smoother,
        [KA_TWO_FILTER] = run_two_filter,
        [KA_FIXED_LAG] = run_fixed_lag,
        [KA_FIXED_POINT] = run_fixed_point,
        [KA_BACKWARD] = run_information,
        [KA_SAMPLE] = run_sampler,
        [KA_SIMULATE] = run_simulation,
        [KA_SEGMENT] = run_segment,
        [KA_JOIN] = run_join,
        [KA_SCORE] = run_scorer,
    };
    static verb *const smoothers[] = {[KA_RTS] = run_rts, [KA_BALANCED] = run_balanced};
    engine e;
    if (engine_open(&e, job)) {
        e.focus = own, e.extras = extras;
        (extras->horizon    ? run_ahead
         : extras->smoother ? smoothers[extras->smoother]
                            : verbs[job->verb])(&e, begin, end);
    }
    engine_close(&e);
    EACH (path, KA_PATHS) tally->steps[path] += e.tally.steps[path];
    tally->alarms += e.tally.alarms;
    e.status.doubt = e.doubt;
    return e.status;
}

/* The engine takes each run of series that the increments leave. */
static ka_status run_with(const ka_job *whole, const ka_extras *extras, int64_t begin, int64_t end)
{
    extras = extras ? extras : no_extras();
    if (extras->nonlinear) return run_nonlinear(whole, extras, begin, end);
    focus own, *focused = extras->packed || extras->single ? &own : NULL;
    if (focused) focus_open(&own, whole, extras);
    const ka_job *job = focused ? &own.job : whole;
    increments x = {job, extras, focused};
    ka_tally unread = {0}, *tally = extras->tally ? extras->tally : &unread;
    const ka_reason of_job = increments_suit(job, extras);
    ka_status status = {KA_OK};
    if (of_job) tally->series[of_job] += end - begin;
    for (idx turn = of_job ? end : begin; turn <= end && status.code == KA_OK; turn++) {
        if (turn < end) {
            idx index = series_in_turn(extras, turn);
            ka_reason reason = increments_run(&x, index);
            tally->series[reason]++;
            if (x.interrupted) status = (ka_status){KA_INTERRUPTED, index};
            if (reason) continue;
            tally->steps[KA_INCREMENTS_PATH] += job->steps;
        }
        if (begin < turn) {
            ka_doubt earlier = status.doubt;
            if (focused) focus_close(&own), focus_open(&own, whole, extras);
            status = run_engine(job, extras, focused, tally, begin, turn);
            if (earlier.kind) status.doubt = earlier;
        }
        begin = turn + 1;
    }
    increments_close(&x);
    if (focused) focus_close(&own);
    return status;
}

static ka_status run(const ka_job *job, int64_t begin, int64_t end) { return run_with(job, NULL, begin, end); }

const ka_whole_core KA_CORE = {
    {KA_QUOTE(KA_ISA), run,         stream_open,    stream_extend, stream_update,  stream_summary,
     stream_state,     stream_save, stream_restore, stream_close,  stream_read,    stream_distances,
     bank_open,        bank_take,   bank_size,      bank_read,     bank_distances, bank_remove,
     bank_find_stale,  bank_save,   bank_restore,   bank_close},
    run_with,
    recursion_open,
    recursion_take,
    recursion_steps,
    recursion_report,
    recursion_save,
    recursion_restore,
    recursion_close,
    flow_room,
    flow_open,
    flow_over,
    switching_solve,
    chain_pass,
    blend_components,
    arma_stationary_cov,
    fit_arimas,
    split_season,
    stream_open_with,
    bank_open_with,
    pseudo_stage,
};
