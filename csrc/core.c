/* The entry points of the core, for the instruction set that this file is compiled for. */
#include "bank/bank.h"
#include "input/flow.h"
#include "kinds/mixture/blend.h"
#include "kinds/grid/chain.h"
#include "recursion/recursion.h"
#include "stream/stream.h"
#include "kinds/switching/switching.h"
#include "verbs/verbs.h"

static ka_status run_with(const ka_job *job, const ka_extras *extras, int64_t begin, int64_t end)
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
    engine e;
    focus own;
    bool focused = extras && (extras->packed || extras->single);
    if (focused) focus_open(&own, job, extras);
    if (engine_open(&e, focused ? &own.job : job)) {
        e.focus = focused ? &own : NULL;
        verbs[job->verb](&e, begin, end);
    }
    engine_close(&e);
    if (focused) focus_close(&own);
    e.status.doubt = e.doubt;
    return e.status;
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
};
