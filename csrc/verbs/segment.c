#include "verbs/segment.h"

#include "linalg/factor.h"
#include "verbs/verbs.h"

/* How little of its first state a stretch may remember, in standard deviations of both, and count as none. */
#define FORGOTTEN 1e-30
/* A segment that magnifies its start by the first has its joins checked, and one that does by the second is doubted. */
#define SOME_GROWTH 1e3
#define MOST_GROWTH 1e9
enum { STEPS_BETWEEN_LOOKS = 16 };

static bool has_forgotten(engine *e)
{
    const belief *b = &e->belief;
    idx n = e->n;
    double *variance = e->square.at, *weight = row(e->square, 1);
    column_squares(n, n, variance, b->root);
    column_squares(n, n, weight, from(b->flat.rows, 0, 1));
    EACH (k, n)
        EACH (j, n)
            if (AT(b->images, j, k) != 0 ||
                !(fabs(AT(belief_reach(b).values, k, j)) <= FORGOTTEN * sqrt(weight[k]) * sqrt(variance[j])))
                return false;
    return true;
}

/* Once the start is forgotten, the likelihood of it is final, and an ordinary filter takes the rest of the stretch. */
static bool finish_without_start(engine *e, belief *kept)
{
    idx n = e->n;
    belief *b = &e->belief;
    belief_copy(kept, b);
    b->flat.count = b->flat.rank = 0;
    copy_rows(1, n, belief_rows(b), belief_rows(kept));
    if (!filter_until(e, e->job->steps) || !(e->now.careful || engine_turn_careful(e))) return false;
    copy_rows(1, n, belief_rows(kept), belief_rows(b));
    clear_rows(n, n, belief_reach(kept).values);
    clear_rows(n, n, kept->flat_sizes);
    copy_rows(n, n, kept->root, b->root);
    EACH (i, n) kept->offset[i] = b->offset[i], kept->scale[i] = b->scale[i];
    belief_copy(b, kept);
    return true;
}

void run_segment(engine *e, idx begin, idx end)
{
    const ka_job *job = e->job;
    belief kept;
    belief_open(&kept, &e->arena, e->n, e->n);
    for (idx index = begin; index < end && engine_open_careful(e); index++) {
        engine_select(e, index);
        belief_free_all(&e->belief);
        e->now = (progress){0, true, job->precision == KA_CAREFUL ? NEVER : 0, 1, -1, -1, NO_DEVIANCE};
        e->earliest_fold = NEVER;
        while (e->now.step < job->steps) {
            bool forgotten = e->now.step % STEPS_BETWEEN_LOOKS == STEPS_BETWEEN_LOOKS - 1 && has_forgotten(e);
            if (!(forgotten ? finish_without_start(e, &kept) : engine_careful_step(e, NULL, false, job->steps))) return;
            engine_check_growth(e, e->now.step - 1, MOST_GROWTH);
        }
        engine_export(e, share_of(e, job->out.state, KA_STATE_SIZE(e->n)));
    }
}

bool sequel_load(sequel *s, engine *e)
{
    idx n = e->n;
    if (!s->belief.n) {
        belief_open(&s->belief, &e->arena, n, n);
        belief_open(&s->work, &e->arena, n, n);
        evidence_open(&s->evidence, &e->arena, n);
    }
    if (!engine_has_memory(e) || !engine_open_careful(e)) return false;
    s->total = read_segment(share_of(e, (double *)e->job->later, KA_STATE_SIZE(n)), &s->belief);
    return true;
}

static void check_sequel(const sequel *s, engine *e, const belief *joined, idx step)
{
    idx state = find_growth(&s->belief, SOME_GROWTH);
    if (state >= 0 && evidence_lost_digits(&s->evidence, &e->careful, joined))
        engine_doubt(e, KA_UNSTABLE_SEGMENT, step, state);
}

void run_join(engine *e, idx begin, idx end)
{
    sequel s = {0};
    for (idx index = begin; index < end; index++) {
        engine_select(e, index);
        if (!engine_start(e, NEVER) || !sequel_load(&s, e)) return;
        e->now.total.sum += s.total.sum;
        deviance_scale(&e->now.total, s.total.product);
        evidence_apply(&s.evidence, &e->careful, &e->belief, &s.belief.flat, &s.belief, false, &e->now.total);
        if (isnan(e->now.total.sum)) {
            engine_fail(e, KA_OVERFLOW, 0);
            return;
        }
        if (e->job->start) engine_check_growth(e, -1, MOST_GROWTH);
        check_sequel(&s, e, &e->belief, -1);
        write_loglike(e);
        engine_export(e, share_of(e, e->job->out.state, KA_STATE_SIZE(e->n)));
    }
}

void sequel_posterior(sequel *s, engine *e, gaussian_map *out, flat_part *flat)
{
    belief_copy(&s->work, &e->belief);
    evidence_apply(&s->evidence, &e->careful, &s->work, &s->belief.flat, NULL, true, &NO_DEVIANCE);
    check_sequel(s, e, &s->work, e->now.step - 1);
    map_settle(out, &e->careful.link, &s->work);
    if (s->work.flat.count) flat_copy(flat, &s->work.flat);
    engine_check_flat(e, &s->work.flat, e->now.step - 1, true);
}

/* r and N are the slope and the curvature of the sequel's log-likelihood in a shift δ of the predicted mean. An exact
 * equation belongs to a direction with no variance, where they have no effect. */
void sequel_adjoint(sequel *s, engine *e)
{
    idx n = e->n;
    fast_view v = view(&e->fast);
    double *everything = v.vector;
    EACH (i, n) everything[i] = 1;
    belief_from_moments(&s->work, v.mean, v.cov, rounding_scale(&e->fast, v.cov), everything, e->careful.work);
    evidence_apply(&s->evidence, &e->careful, &s->work, &s->belief.flat, NULL, false, &NO_DEVIANCE);
    check_sequel(s, e, &s->work, e->now.step - 1);
    const flat_part *shift = &s->work.flat;
    EACH (k, n) {
        const double *equation = row(shift->rows, k);
        if (!shift->exact[k])
            EACH (i, n) {
                v.adjoint[i] -= equation[0] * equation[1 + i];
                EACH (j, n) AT(v.curvature, i, j) += equation[1 + i] * equation[1 + j];
            }
    }
}
