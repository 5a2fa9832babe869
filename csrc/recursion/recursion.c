#include "recursion/recursion.h"

#include "base/interruption.h"

/* Returns false if what it read is not a state. */
static bool walk(ka_recursion *r, archive *a)
{
    walk_count(a, &r->steps, r->plan.most_steps);
    r->walk(r, a);
    return !a->bad;
}

ka_recursion *recursion_open(const ka_plan *plan)
{
    arena a = {0};
    ka_recursion *(*const openers[])(arena *, const ka_plan *) = {
        [KA_MINQUE] = minque_open, [KA_LAG_MOMENTS] = adaptive_open, [KA_ADAPTIVE] = adaptive_open,
        [KA_IMM] = switching_open, [KA_KIM] = switching_open,
    };
    ka_recursion *r = openers[plan->method](&a, plan);
    double *cells = take_doubles(&a, padded(plan->models->outputs));
    double *backup = arena_take_unzeroed(&a, (idx)a.taken, 1); /* no state is larger than all of the memory */
    if (a.failed) {
        arena_free(&a);
        return NULL;
    }
    r->plan = *plan, r->arena = a, r->cells = cells, r->backup = backup;
    archive measure = {backup, false, false};
    walk(r, &measure);
    r->state_size = measure.at - backup;
    return r;
}

static ka_code take_row(ka_recursion *r, const series *s, idx t)
{
    if (t >= r->plan.most_steps) return KA_OUT_OF_STEPS;
    EACH (j, s->model->outputs)
        if (RARELY(isinf(r->cells[j] = datum(s, t, j)))) return KA_INFINITE_DATA;
    if (should_stop(&r->effort, r->step_effort, r->plan.interrupted, r->plan.context)) return KA_INTERRUPTED;
    return r->step(r, s, t);
}

ka_status recursion_take(ka_recursion *r, const ka_feed *feed)
{
    ka_data data = feed->data;
    bool undoes = !feed->restarts && (data.steps > 1 || !r->infallible);
    if (feed->restarts) r->steps = 0;
    if (undoes) walk(r, &(archive){r->backup, false, false});
    data.first = data.inputs.first = r->steps;
    data.inputs.end += r->steps;
    series s = series_of(r->plan.models, &data, feed->series);
    for (idx t = data.first; t < s.end; t++) {
        ka_code code = take_row(r, &s, t);
        if (RARELY(code != KA_OK)) {
            if (undoes) walk(r, &(archive){r->backup, true, false});
            return (ka_status){code, feed->series, t};
        }
        r->steps++;
        if (feed->reports) r->report(r, feed->reports + (t - data.first) * r->report_size);
    }
    return (ka_status){KA_OK, 0, 0};
}

idx recursion_steps(const ka_recursion *r) { return r->steps; }

idx recursion_report(ka_recursion *r, double *out)
{
    if (out) r->report(r, out);
    return r->report_size;
}

idx recursion_save(ka_recursion *r, double *out)
{
    if (out) walk(r, &(archive){out, false, false});
    return r->state_size;
}

ka_status recursion_restore(ka_recursion *r, const double *saved, idx size)
{
    bool sound = size == r->state_size && walk(r, &(archive){(double *)saved, true, false});
    return (ka_status){sound ? KA_OK : KA_BAD_STATE, 0, 0};
}

void recursion_close(ka_recursion *r)
{
    if (!r) return;
    arena own = r->arena; /* it holds the recursion itself */
    arena_free(&own);
}
