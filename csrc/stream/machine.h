/* One engine serves all of a stream's series in turn, each from its record. */
#ifndef KA_MACHINE_H
#define KA_MACHINE_H

#include "engine/queue.h"
#include "filter/lanes/model.h"
#include "input/linearise.h"
#include "stream/record.h"
#include "verbs/verbs.h"

/* A call works on a copy of what the series know, and the stream adopts that only at its end. A third copy may be the
 * one with the last row, once steps with no row have followed. */
enum { COPIES = 3 };

/* All that depends on the shape of the records. A row of a new kind replaces it whole. */
typedef struct machine {
    record_shape shape;
    ka_job job;
    engine engine;
    double *records[COPIES];   /* (series, record_size) */
    double *states[COPIES];    /* (series, KA_STATE_SIZE) after each last row; a live engine has it instead */
    double *summaries[COPIES]; /* (series, summary_size) */
    bool has_states;           /* they are up to date */
    bool live;                 /* there is one series, and the engine stands after its last row */
    double *white, *work;
    double *spare;         /* a record and a summary */
    double row_loglike;    /* if the job asks for it */
    struct machine *probe; /* opened when first needed: it predicts the cells */
} machine;

/* What the last call left. */
typedef enum {
    AFTER_ROW,
    EMPTY, /* a step with no row, which a correction may fill */
    READY  /* the same, and an update would too */
} phase;

/* LANES series whose records fit in vectors; see lean.h. */
typedef struct {
    idx count, size; /* of tiles, and of the vectors in one; no tiles if the model does not suit lanes */
    vec *tiles[COPIES];
    bool *is_lean[COPIES];
    lane_model model;
    vec *work;
} lean_tiles;

struct ka_stream {
    ka_model model;
    ka_stream_options options;
    idx steps, most_steps;
    phase phase;
    idx cells;           /* of the last row; 0 if there has been none */
    int now, next, seen; /* the copies: the stream's, a call's, and that of the last row */
    bool gated;
    bool keeps_row_loglike;
    machine *machine;
    lean_tiles lean;
    arena arena;
    link_queue *queues;     /* (series), with a lag: the links of the rows before the last */
    double *lagged;         /* (series, n + n n) */
    lineariser *lineariser; /* of a nonlinear model, whose records always have their own coefficients */
};

INLINE idx moments_size(idx n) { return n + n * n; }
/* The mean, the covariance, and the deviance's sum and product. */
INLINE idx summary_size(idx n) { return moments_size(n) + 2; }

machine *machine_open(const ka_stream *s, record_shape shape, bool gated);
void machine_close(machine *m);
/* Change to records of another shape, or to an engine that can gate. The old machine is the caller's to close. */
bool machine_refit(ka_stream *s, record_shape shape, bool gated);
/* Put a record of the selected series on the careful path, if it is to leave an engine that has the model's floors:
 * without those, rounding below them would pass for variance. */
void machine_leave_floors(machine *m, double *state);
/* The engine's job has a single series, with the coefficients of the one whose turn it is. */
void machine_turn_to(const ka_stream *s, machine *m, idx index);
/* From the prior, or from these moments. */
bool machine_start(const ka_stream *s, const double *mean, const double *cov);
/* The mean (p) and covariance (p, p) of a record's cells before they were seen, with p as in its shape. They last until
 * the next call. NULL if there is no memory. */
const double *machine_expect(const ka_stream *s, idx index, record r);
void report_lagged(const ka_stream *s, idx index);
/* The engine's status, which this clears. */
ka_status stream_failure(const ka_stream *s, idx index);

/* The inputs are then theirs alone. */
INLINE bool has_functions(const ka_stream *s) { return s->lineariser && s->lineariser->model->law == KA_GAUSSIAN; }

INLINE bool is_lean(const ka_stream *s, int copy, idx index)
{
    return s->lean.count && s->lean.is_lean[copy][index / LANES];
}

INLINE record record_of(const machine *m, int copy, idx index)
{
    return record_at(m->records[copy] + index * record_size(m->shape), m->shape);
}

INLINE double *summary_of(const machine *m, int copy, idx index)
{
    return m->summaries[copy] + index * summary_size(m->shape.n);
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

/* Have it read a record's row. */
INLINE void feed_record(const ka_stream *s, machine *m, record r, double *mean, double *cov)
{
    idx t = m->engine.now.step, size = sizeof(double);
    const double *u = has_functions(s) ? NULL : r.inputs;
    feed(m, (ka_data){(const char *)r.cells, 0, m->shape.p * size, size, 0, 1, .inputs = {u}}, mean, cov);
    if (!m->shape.own) return;
    UNROLLED (which, COEFFICIENTS)
        *coefficient_of(&m->job.model, which) = (ka_array){r.coefficients[which], 0, 1, t, t + 1};
    m->job.model.exact = s->model.exact || *r.exact != 0;
}

/* Take a record's row. With `moments`, leave the filtered ones there; with `linked`, leave the link. */
INLINE bool take(const ka_stream *s, record r, double *moments, bool linked)
{
    machine *m = s->machine;
    engine *e = &m->engine;
    idx t = e->now.step;
    feed_record(s, m, r, moments, moments ? moments + e->n : NULL);
    m->job.out.white = s->gated ? m->white : NULL;
    m->job.out.step_loglike = s->keeps_row_loglike ? &m->row_loglike : NULL;
    if (linked) return engine_careful_step(e, report_estimand(&e->report, t), true, t + 1);
    return filter_until(e, t + 1);
}

INLINE deviance deviance_so_far(engine *e)
{
    return (deviance){e->now.careful ? e->now.total.sum + flat_share(e) : e->now.total.sum, e->now.total.product};
}

INLINE void close_summary(engine *e, double *summary)
{
    deviance total = deviance_so_far(e);
    summary[moments_size(e->n)] = total.sum, summary[moments_size(e->n) + 1] = total.product;
}

/* Of the row that a gated stream has just taken: the sum of its squared standardised errors, and how many those are. */
INLINE double row_squares(const machine *m, idx *cells)
{
    double squares = 0;
    *cells = 0;
    EACH (j, m->shape.p)
        if (!isnan(m->white[j])) ++*cells, squares += m->white[j] * m->white[j];
    return squares;
}

#endif
