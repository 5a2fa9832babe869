#include "stream/machine.h"

#include <stdlib.h>

enum { LONG_RUN = 1 << 20 };

void machine_close(machine *m)
{
    if (m) engine_close(&m->engine);
    free(m);
}

machine *machine_open(const ka_stream *s, record_shape shape, bool gated)
{
    machine *m = calloc(1, sizeof *m);
    if (!m) return NULL;
    static double wanted; /* only its address is used, to say which results the engine must be ready for */
    const ka_stream_options *o = &s->options;
    m->shape = shape;
    m->job = (ka_job){KA_FILTER,
                      KA_STATE,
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
    arena *a = &m->engine.arena;
    EACH (copy, 2) {
        m->records[copy] = take_doubles(a, o->series * record_size(shape));
        m->states[copy] = take_doubles(a, o->series > 1 ? o->series * KA_STATE_SIZE(shape.n) : 0);
        m->summaries[copy] = take_doubles(a, o->series * summary_size(shape.n));
    }
    m->white = take_doubles(a, shape.p);
    m->work = take_doubles(a, (shape.n + shape.p) * (shape.n + shape.p + 1));
    if (!a->failed) return m;
    machine_close(m);
    return NULL;
}

bool machine_refit(ka_stream *s, record_shape shape, bool gated)
{
    machine *old = s->machine, *m = machine_open(s, shape, gated);
    if (!m) return false;
    idx count = s->options.series;
    memcpy(m->summaries[0], old->summaries[0], (size_t)(count * summary_size(shape.n)) * sizeof(double));
    if (!shape.own) memcpy(m->records[0], old->records[0], (size_t)(count * record_size(shape)) * sizeof(double));
    if (shape.own && s->steps)
        EACH (index, count) {
            record r = record_of(m, 0, index);
            record_widen(r, shape, record_of(old, 0, index), old->shape, &(series){&s->model, .index = index},
                         s->steps - 1);
            /* Without the model's floors, rounding below them would pass for variance. */
            engine *e = &old->engine;
            machine_turn_to(s, index);
            if (e->fast.has_floor && engine_import(e, r.state) && !e->now.careful && engine_turn_careful(e))
                engine_export(e, r.state);
        }
    old->live = false;
    s->machine = m;
    s->gated = gated;
    return true;
}

void machine_turn_to(const ka_stream *s, idx index)
{
    machine *m = s->machine;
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

bool machine_start(machine *m)
{
    m->engine.now.step = 0;
    feed(m, (ka_data){0}, NULL, NULL);
    return engine_start(&m->engine, 0);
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
