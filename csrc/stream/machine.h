/* One engine serves all of a stream's series in turn, each from its record. */
#ifndef KA_MACHINE_H
#define KA_MACHINE_H

#include "stream/record.h"
#include "engine/queue.h"
#include "verbs/verbs.h"

/* All that depends on the shape of the records. A row of a new kind replaces it whole. */
typedef struct {
    record_shape shape;
    ka_job job;
    engine engine;
    double *records[2];   /* (series, record_size): the stream's, and a call's copies */
    double *states[2];    /* (series, KA_STATE_SIZE) after each last row, likewise; a live engine has it instead */
    bool has_states;      /* they are up to date */
    double *summaries[2]; /* (series, summary_size), likewise */
    double *white, *work;
    bool live; /* there is one series, and the engine stands after its last row */
} machine;

struct ka_stream {
    ka_model model;
    ka_stream_options options;
    idx steps, most_steps;
    bool gated;
    machine *machine;
    arena arena;
    link_queue *queues; /* (series), with a lag: the links of the rows before the last */
    double *lagged;     /* (series, n + n n) */
};

INLINE idx moments_size(idx n) { return n + n * n; }
/* The mean, the covariance, and the deviance's sum and product. */
INLINE idx summary_size(idx n) { return moments_size(n) + 2; }

machine *machine_open(const ka_stream *s, record_shape shape, bool gated);
void machine_close(machine *m);
/* Change to records of another shape, or to an engine that can gate. */
bool machine_refit(ka_stream *s, record_shape shape, bool gated);
/* The engine's job has a single series, with the coefficients of the one whose turn it is. */
void machine_turn_to(const ka_stream *s, idx index);
bool machine_start(machine *m);
void report_lagged(const ka_stream *s, idx index);
/* The engine's status, which this clears. */
ka_status stream_failure(const ka_stream *s, idx index);

INLINE record record_of(const machine *m, int copy, idx index)
{
    return record_at(m->records[copy] + index * record_size(m->shape), m->shape);
}

/* Have the engine read `data`, which starts at its present step. */
INLINE void feed(machine *m, ka_data data, double *mean, double *cov)
{
    engine *e = &m->engine;
    ka_job *job = &m->job;
    job->data = data;
    job->first = job->data.first = job->data.inputs.first = e->now.step;
    job->steps = job->data.inputs.end = e->now.step + data.steps;
    job->out.mean = mean, job->out.cov = cov;
    e->window.source.cells = data.cells, e->window.source.end = job->steps;
    e->window.count = 0;
}

/* Take a record's row. With `moments`, leave the filtered ones there; with `linked`, leave the link. */
INLINE bool take(const ka_stream *s, record r, double *moments, bool linked)
{
    machine *m = s->machine;
    engine *e = &m->engine;
    idx t = e->now.step, size = sizeof(double);
    feed(m, (ka_data){(const char *)r.cells, 0, m->shape.p * size, size, 0, 1, .inputs = {r.inputs}}, moments,
         moments ? moments + e->n : NULL);
    m->job.out.white = s->gated ? m->white : NULL;
    if (m->shape.own) {
        EACH (which, COEFFICIENTS)
            *coefficient_of(&m->job.model, which) = (ka_array){r.coefficients[which], 0, 1, t, t + 1};
        m->job.model.exact = s->model.exact || *r.exact != 0;
    }
    if (linked) return engine_careful_step(e, report_estimand(&e->report, t), true, t + 1);
    return filter_until(e, t + 1);
}

INLINE void close_summary(engine *e, double *summary)
{
    summary[moments_size(e->n)] = e->now.careful ? e->now.total.sum + flat_share(e) : e->now.total.sum;
    summary[moments_size(e->n) + 1] = e->now.total.product;
}

#endif
