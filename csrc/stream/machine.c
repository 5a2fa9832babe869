#include "stream/machine.h"

#include <stdlib.h>

enum { LONG_RUN = 1 << 20 };

void machine_close(machine *m)
{
    if (!m) return;
    machine_close(m->probe);
    engine_close(&m->engine);
    free(m);
}

/* With its engine alone. */
static machine *open_for(const ka_stream *s, record_shape shape, ka_verb verb, ka_target target, bool gated)
{
    machine *m = calloc(1, sizeof *m);
    if (!m) return NULL;
    static double wanted; /* only its address is used, to say which results the engine must be ready for */
    const ka_stream_options *o = &s->options;
    m->shape = shape;
    m->job = (ka_job){verb,
                      target,
                      o->lag ? KA_CAREFUL : o->precision,
                      s->model,
                      .steps = LONG_RUN,
                      .series = 1,
                      .out = {.mean = &wanted, .cov = &wanted, .white = gated ? &wanted : NULL},
                      .gemm = o->gemm,
                      .interrupted = o->interrupted,
                      .context = o->context};
    if (shape.own) {
        m->job.steps = 1, m->job.model.outputs = shape.p, m->job.model.independent = false;
        EACH (which, COEFFICIENTS) *coefficient_of(&m->job.model, which) = (ka_array){&wanted, 0, 1, 0, 0};
    }
    engine_open(&m->engine, &m->job);
    m->work = take_doubles(&m->engine.arena, (shape.n + shape.p) * (shape.n + shape.p + 1));
    if (!m->engine.arena.failed) return m;
    machine_close(m);
    return NULL;
}

machine *machine_open(const ka_stream *s, record_shape shape, bool gated)
{
    machine *m = open_for(s, shape, KA_FILTER, KA_STATE, gated);
    if (!m) return NULL;
    arena *a = &m->engine.arena;
    idx count = s->options.series;
    EACH (copy, COPIES) { /* the system gives no memory for the series that stay lean */
        m->records[copy] = arena_take_unzeroed(a, count * record_size(shape), sizeof(double));
        m->states[copy] = arena_take_unzeroed(a, count > 1 ? count * KA_STATE_SIZE(shape.n) : 0, sizeof(double));
        m->summaries[copy] = arena_take_unzeroed(a, count * summary_size(shape.n), sizeof(double));
    }
    m->white = take_doubles(a, shape.p);
    m->spare = take_doubles(a, record_size(shape) + 2 * summary_size(shape.n));
    if (!a->failed) return m;
    machine_close(m);
    return NULL;
}

void machine_leave_floors(machine *m, double *state)
{
    engine *e = &m->engine;
    m->live = false;
    if (e->fast.has_floor && engine_import(e, state) && !e->now.careful && engine_turn_careful(e))
        engine_export(e, state);
}

bool machine_refit(ka_stream *s, record_shape shape, bool gated)
{
    machine *old = s->machine, *m = machine_open(s, shape, gated);
    if (!m) return false;
    EACH (copy, s->steps ? COPIES : 0)
        EACH (index, copy == s->now || (copy == s->seen && s->cells) ? s->options.series : 0) {
            if (is_lean(s, (int)copy, index)) continue;
            record r = record_of(m, (int)copy, index), before = record_of(old, (int)copy, index);
            copy_exactly(summary_size(shape.n), summary_of(m, (int)copy, index), summary_of(old, (int)copy, index));
            record_widen(r, shape, before, old->shape, &(series){&s->model, .index = index},
                         step_of_state(before.state));
            machine_turn_to(s, old, index);
            if (shape.own) machine_leave_floors(old, r.state);
        }
    old->live = false;
    s->machine = m;
    s->gated = gated;
    return true;
}

void machine_turn_to(const ka_stream *s, machine *m, idx index)
{
    engine *e = &m->engine;
    if (s->options.series == 1 && e->window.source.index == 0) return;
    const ka_array *priors[] = {&s->model.prior_mean, &s->model.prior_cov, &s->model.prior_flat};
    ka_array *own_priors[] = {&m->job.model.prior_mean, &m->job.model.prior_cov, &m->job.model.prior_flat};
    series source = {&s->model, .index = index};
    EACH (k, 3) own_priors[k]->data = entry(&source, priors[k], 0);
    if (!m->shape.own)
        EACH (which, COEFFICIENTS) {
            const ka_array *stack = coefficient_of(&s->model, which);
            if (stack->data) coefficient_of(&m->job.model, which)->data = stack->data + index * stack->per_series;
        }
    m->job.data = (ka_data){0};
    engine_select(e, 0);
}

bool machine_start(const ka_stream *s, const double *mean, const double *cov)
{
    machine *m = s->machine;
    ka_model *model = &m->job.model;
    m->engine.now.step = 0;
    feed(m, (ka_data){0}, NULL, NULL);
    if (m->shape.own) { /* not those of the last series that it served */
        model->exact = s->model.exact;
        model->transition.end = model->process_cov.end = model->observation.end = 0;
    }
    if (!mean) return engine_start(&m->engine, 0);
    const ka_array prior[] = {model->prior_mean, model->prior_cov, model->prior_flat};
    EACH (i, m->shape.n) m->work[i] = 0;
    model->prior_mean.data = mean, model->prior_cov.data = cov;
    if (model->prior_flat.data) model->prior_flat.data = m->work;
    bool started = engine_start(&m->engine, 0);
    model->prior_mean = prior[0], model->prior_cov = prior[1], model->prior_flat = prior[2];
    return started;
}

const double *machine_expect(const ka_stream *s, idx index, record r)
{
    machine *m = s->machine->probe;
    if (!m && !(m = s->machine->probe = open_for(s, s->machine->shape, KA_PREDICT, KA_OBSERVATION, false))) return NULL;
    engine *e = &m->engine;
    idx p = m->shape.p;
    m->job.interrupted = NULL;
    machine_turn_to(s, m, index);
    if (engine_import(e, r.state)) {
        feed_record(s, m, r, m->work, m->work + p);
        filter_until(e, e->now.step + 1);
    }
    if (e->status.code == KA_NO_MEMORY) return NULL;
    EACH (j, e->status.code == KA_OK ? 0 : moments_size(p)) m->work[j] = NAN;
    e->status.code = KA_OK;
    return m->work;
}

void report_lagged(const ka_stream *s, idx index)
{
    machine *m = s->machine;
    engine *e = &m->engine;
    link_queue *q = &s->queues[index];
    if (q->tail < s->options.lag) return;
    m->job.out.mean = s->lagged + index * moments_size(e->n), m->job.out.cov = m->job.out.mean + e->n;
    gaussian_map last = some_of(&e->careful.link, 0, e->careful.link.width - e->n);
    map_compress(&last, last.width, e->careful.work);
    queue_report(q, e, 0, &last);
}

ka_status stream_failure(const ka_stream *s, idx index)
{
    ka_status status = s->machine->engine.status;
    s->machine->engine.status = (ka_status){KA_OK};
    status.series = index;
    return status;
}
