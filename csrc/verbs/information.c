/* Turin's backward information filter, and in square-root form, the smoother that joins it to the forward filter. */
#include "filter/careful/evidence.h"
#include "filter/fast/classical.h"
#include "engine/posterior.h"
#include "verbs/verbs.h"

/* The information's range grows as its square. */
#define MOST_GROWTH_IN_A_STEP 1e5

typedef struct {
    evidence evidence;
    flat_part later; /* the likelihood of y[t:] given x[t] is exp(-(total + |u + U x|²) / 2) */
    deviance total;
} information;

static bool information_open(information *in, engine *e)
{
    evidence_open(&in->evidence, &e->arena, e->n);
    flat_open(&in->later, &e->arena, e->n);
    return engine_open_careful(e) && engine_has_memory(e);
}

/* Go from the likelihood of y[t+1:] to that of y[t:]. */
static bool step_back(information *in, engine *e, idx t)
{
    if (t == e->job->steps - 1) {
        flat_reset(&in->later, e->n);
        in->total = NO_DEVIANCE;
    }
    if (!engine_load(e, t, 0, t + 1)) return false;
    belief_free_all(&e->belief);
    e->now = (progress){.step = t, .careful = true, .total = in->total};
    e->earliest_fold = NEVER;
    if (!engine_careful_step(e, NULL, false, t + 1)) return false;
    in->total = e->now.total;
    engine_check_growth(e, t, MOST_GROWTH_IN_A_STEP);
    evidence_apply(&in->evidence, &e->careful, &e->belief, &in->later, NULL, false, &in->total);
    flat_copy(&in->later, &e->belief.flat);
    EACH (j, e->n) {
        if (in->later.exact[j]) return engine_fail(e, KA_NO_INFORMATION_FORM, t);
        if (!isfinite(AT(in->later.sizes, j, 1 + j))) return engine_fail(e, KA_NO_INFORMATION_FORM, t);
    }
    return true;
}

/* [u U]'[u U] has |u|², -h and J. */
static void report_information(const information *in, engine *e, idx t, mat square)
{
    const ka_job *job = e->job;
    idx n = e->n;
    MULTIPLY(.rows = 1 + n, .cols = 1 + n, .depth = n, .out = square, .left = transposed(in->later.rows),
             .right = in->later.rows, .lower = true, .gemm = job->gemm);
    mirror(1 + n, square);
    *step_share(e, job->out.step_loglike, t, 1) = 0 - (deviance_value(in->total) + square.at[0]) / 2;
    EACH (i, n) step_share(e, job->out.mean, t, n)[i] = 0 - AT(square, 0, 1 + i);
    pack_symmetric(n, step_share(e, job->out.cov, t, n * n), from(square, 1, 1));
}

/* Without square roots. False if it gives up, or fails. */
static bool inform_quickly(classical_pass *c, engine *e)
{
    const ka_results *results = &e->job->out;
    const window *w = &e->window;
    idx n = e->n;
    classical_turn_back(c);
    for (idx end = e->job->steps; end > 0; end = w->first) {
        if (!engine_load(e, end - 1, 0, end)) return false;
        trace out = {step_share(e, results->mean, w->first, n), step_share(e, results->cov, w->first, n * n),
                     .loglike = step_share(e, results->step_loglike, w->first, 1)};
        if (c->kernel(c, w, 0, end - w->first, &out) >= 0) return e->tally.alarms++, false;
        e->tally.steps[KA_FAST_PATH] += end - w->first;
        if (!engine_tick(e, 2 * (end - w->first))) return false;
    }
    return true;
}

void run_information(engine *e, idx begin, idx end)
{
    information in;
    classical_pass quick;
    mat square = take_square(&e->arena, 1 + e->n);
    classical_open(&quick, &e->arena, &e->fast, INFORMATION);
    if (!information_open(&in, e)) return;
    for (idx index = begin; index < end; index++) {
        engine_select(e, index);
        if (suits_information_form(e->job) && inform_quickly(&quick, e)) continue;
        if (e->status.code != KA_OK) return;
        for (idx t = e->job->steps - 1; t >= 0; t--) {
            if (!step_back(&in, e, t)) return;
            report_information(&in, e, t, square);
        }
    }
}

typedef struct {
    information backward;
    mat stored; /* (steps, 3 n + 1, 1 + n) each step's equations, their sizes, and its free directions */
    posterior posterior;
    belief joined;
    gaussian_map link;
} two_filters;

static flat_part stored_at(const two_filters *tf, idx n, idx t)
{
    mat own = from(tf->stored, (3 * n + 1) * t, 0);
    return (flat_part){n, 0, own, from(own, n, 0), tf->backward.later.exact, {from(own, 2 * n, 0), row(own, 3 * n)}};
}

static bool join_series(two_filters *tf, engine *e)
{
    idx n = e->n, steps = e->job->steps;
    flat_part nothing = stored_at(tf, n, steps);
    flat_reset(&nothing, n);
    for (idx t = steps - 1; t >= 0; t--) {
        if (!step_back(&tf->backward, e, t)) return false;
        flat_part kept = stored_at(tf, n, t);
        flat_copy(&kept, &tf->backward.later);
    }
    if (!engine_start(e, NEVER)) return false;
    EACH (t, steps) {
        if (!engine_careful_step(e, report_estimand(&e->report, t), false, steps)) return false;
        map_copy(&tf->link, &e->careful.link);
        belief_copy(&tf->joined, &e->belief);
        flat_part later = stored_at(tf, n, t + 1);
        evidence_apply(&tf->backward.evidence, &e->careful, &tf->joined, &later, NULL, true, &NO_DEVIANCE);
        map_settle(&tf->posterior.later, &e->careful.link, &tf->joined);
        if (!posterior_step(&tf->posterior, e, t, &tf->link, e->careful.reach, &e->belief, &tf->joined.flat))
            return false;
        engine_check_flat(e, &tf->joined.flat, steps - 1, true);
    }
    write_loglike(e);
    return true;
}

void join_carefully(engine *e, idx begin, idx end)
{
    idx n = e->n;
    two_filters tf = {.stored = take_matrix(&e->arena, (3 * n + 1) * (e->job->steps + 1), 1 + n),
                      .link = take_map(&e->arena, 1 + 4 * n + e->window.p, e->report.target.size)};
    belief_open(&tf.joined, &e->arena, n, n);
    if (!information_open(&tf.backward, e) || !posterior_open(&tf.posterior, e)) return;
    for (idx index = begin; index < end; index++) {
        engine_select(e, index);
        if (!join_series(&tf, e)) return;
    }
}
