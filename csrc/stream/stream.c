/* One engine serves all of a stream's series in turn, each from its record.
 *
 * A call works on copies of the records and adopts them only at its end, so that a failure changes nothing. */
#include "stream/stream.h"

#include <stdlib.h>

#include "stream/record.h"
#include "verbs/queue.h"
#include "verbs/verbs.h"

enum { HEADER_SIZE = 3, LONG_RUN = 1 << 20 };

/* All that depends on the shape of the records. A row of a new kind replaces it whole. */
typedef struct {
    record_shape shape;
    ka_job job;
    engine engine;
    double *records[2];   /* (series, record_size): the stream's, and a call's copies */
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

static idx moments_size(idx n) { return n + n * n; }
/* The mean, the covariance, and the deviance's sum and product. */
static idx summary_size(idx n) { return moments_size(n) + 2; }

static void machine_close(machine *m)
{
    if (m) engine_close(&m->engine);
    free(m);
}

static machine *machine_open(const ka_stream *s, record_shape shape, bool gated)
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
        m->summaries[copy] = take_doubles(a, o->series * summary_size(shape.n));
    }
    m->white = take_doubles(a, shape.p);
    m->work = take_doubles(a, (shape.n + shape.p) * (shape.n + shape.p + 1));
    if (!a->failed) return m;
    machine_close(m);
    return NULL;
}

static record record_of(const machine *m, int copy, idx index)
{
    return record_at(m->records[copy] + index * record_size(m->shape), m->shape);
}

/* The engine's job has a single series, with the coefficients of the one whose turn it is. */
static void turn_to(const ka_stream *s, idx index)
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

static bool start(machine *m)
{
    m->engine.now.step = 0;
    feed(m, (ka_data){0}, NULL, NULL);
    return engine_start(&m->engine, 0);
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
    if (linked) return engine_careful_step(e, report_aim(&e->report, t), true, t + 1);
    return filter_until(e, t + 1);
}

static bool is_outlier(const machine *m, const double *gate, double sum_before)
{
    idx cells = 0;
    double squares = 0;
    EACH (j, m->shape.p)
        if (!isnan(m->white[j])) cells++, squares += m->white[j] * m->white[j];
    return (cells && squares > gate[cells]) || (isinf(m->engine.now.total.sum) && !isinf(sum_before));
}

/* One series' part of a call. */
typedef struct {
    const ka_stream *stream;
    const ka_rows *rows;
    series given, model;
    record record;
    double *summary;
    link_queue *queue; /* only in a second pass, which cannot fail */
    bool past_row;     /* the engine stands after the record's row */
} turn;

/* Bring the engine to row i, and put that row in the record. */
INLINE bool enter_row(turn *tn, idx i)
{
    const ka_stream *s = tn->stream;
    machine *m = s->machine;
    engine *e = &m->engine;
    record r = tn->record;
    const ka_model *own = tn->rows->coefficients;
    idx t = s->steps + i, cells = own ? own->outputs : s->model.outputs;
    bool moves = t > 0 && leads_into_row(own);
    if (moves && !record_move(r, m->shape, &tn->given, i, m->work)) return engine_fail(e, KA_BAD_COEFFICIENT, t);
    if (t == 0) {
        if (!start(m)) return false;
    } else if (moves || !tn->past_row) {
        /* With the same results wanted, the row takes the same path as it did before. */
        if (!engine_import(e, r.state) || !take(s, r, tn->summary, tn->queue)) return false;
    }
    if (tn->queue && t > 0) {
        queue_push(tn->queue, e);
        tn->queue->head = most(0, tn->queue->tail - s->options.lag);
        queue_sweep(tn->queue, e);
    }
    if (m->shape.own) {
        double was_exact = *r.exact;
        if (!record_row(r, m->shape, &tn->given, i, &tn->model, t, m->work))
            return engine_fail(e, KA_BAD_COEFFICIENT, t);
        if (*r.exact != was_exact && !e->now.careful && !engine_turn_careful(e)) return false;
    }
    engine_export(e, r.state);
    EACH (j, m->shape.p) r.cells[j] = j < cells ? datum(&tn->given, i, j) : NAN;
    if (m->shape.k) copy_exactly(m->shape.k, r.inputs, entry(&tn->given, &tn->rows->data.inputs, i));
    return true;
}

INLINE bool take_row(turn *tn, idx i)
{
    const ka_stream *s = tn->stream;
    const ka_rows *rows = tn->rows;
    machine *m = s->machine;
    engine *e = &m->engine;
    if (!enter_row(tn, i)) return false;
    double sum_before = e->now.total.sum;
    if (!take(s, tn->record, tn->summary, tn->queue)) return false;
    bool rejected = rows->gate && is_outlier(m, rows->gate, sum_before);
    if (rejected) {
        EACH (j, m->shape.p) tn->record.cells[j] = NAN;
        *tn->record.rejected += 1;
        if (!engine_import(e, tn->record.state) || !take(s, tn->record, tn->summary, tn->queue)) return false;
    }
    tn->past_row = true;
    if (tn->queue) return true;
    idx n = e->n, at = tn->given.index * rows->data.steps + i;
    if (rows->mean) copy_exactly(n, rows->mean + at * n, tn->summary);
    if (rows->cov) copy_exactly(n * n, rows->cov + at * n * n, tn->summary + n);
    if (rows->rejected) rows->rejected[at] = rejected;
    return true;
}

/* Rows that need no record of their own go straight through the filter: all but the first and the last. */
static bool take_inner_rows(turn *tn)
{
    const ka_rows *rows = tn->rows;
    machine *m = tn->stream->machine;
    idx n = m->shape.n, at = tn->given.index * rows->data.steps + 1;
    ka_data inner = rows->data;
    inner.cells = row_of(&tn->given, 1), inner.steps -= 2;
    inner.inputs.data = entry(&tn->given, &rows->data.inputs, 1);
    feed(m, inner, rows->mean + at * n, rows->cov + at * n * n);
    m->job.out.white = NULL;
    if (rows->rejected) memset(rows->rejected + at, 0, (size_t)inner.steps * sizeof(bool));
    return filter_until(&m->engine, m->job.steps);
}

static void close_summary(engine *e, double *summary)
{
    summary[moments_size(e->n)] = e->now.careful ? e->now.total.sum + flat_share(e) : e->now.total.sum;
    summary[moments_size(e->n) + 1] = e->now.total.product;
}

static void report_lagged(const ka_stream *s, idx index)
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

INLINE bool extend_series(const ka_stream *s, const ka_rows *rows, idx index, link_queue *queue)
{
    machine *m = s->machine;
    idx count = rows->data.steps, n = m->shape.n, size = record_size(m->shape);
    const ka_data *data = &rows->data;
    turn tn = {s,
               rows,
               {rows->coefficients, data, index, count, data->cells + index * data->per_series},
               {&s->model, .index = index},
               record_at(m->records[1] + index * size, m->shape),
               m->summaries[1] + index * summary_size(n),
               queue,
               m->live && !queue};
    const double *old = m->records[0] + index * size;
    if (tn.past_row && !m->shape.own)
        *tn.record.rejected = old[KA_STATE_SIZE(n)]; /* the rest is about to be replaced */
    else memcpy(tn.record.state, old, (size_t)size * sizeof(double));
    m->live = false;
    turn_to(s, index);
    bool straight = count > 2 && !m->shape.own && !rows->gate && !queue && rows->mean && rows->cov;
    for (idx i = 0; i < count; i = straight && i == 0 ? count - 1 : i + 1)
        if (!take_row(&tn, i) || (straight && i == 0 && !take_inner_rows(&tn))) return false;
    if (queue) report_lagged(s, index);
    else close_summary(&m->engine, tn.summary);
    return true;
}

static ka_status failure(const ka_stream *s, idx index)
{
    ka_status status = s->machine->engine.status;
    s->machine->engine.status = (ka_status){KA_OK};
    status.series = index;
    return status;
}

/* Change to records of another shape, or to an engine that can gate. */
static NOINLINE bool refit(ka_stream *s, record_shape shape, bool gated)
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
            turn_to(s, index);
            if (e->fast.has_floor && engine_import(e, r.state) && !e->now.careful && engine_turn_careful(e))
                engine_export(e, r.state);
        }
    old->live = false;
    s->machine = m;
    s->gated = gated;
    return true;
}

ka_status stream_extend(ka_stream *s, const ka_rows *rows)
{
    machine *before = s->machine;
    bool was_gated = s->gated;
    idx count = s->options.series, steps = rows->data.steps;
    if (steps == 0) return (ka_status){KA_OK};
    if (steps > s->most_steps - s->steps) return (ka_status){KA_OUT_OF_STEPS, 0, s->most_steps};
    record_shape shape = before->shape;
    if (rows->coefficients) shape.own = true, shape.p = most(shape.p, rows->coefficients->outputs);
    if (RARELY(shape.own != before->shape.own || shape.p != before->shape.p || (rows->gate && !s->gated)))
        if (!refit(s, shape, s->gated || rows->gate)) return (ka_status){KA_NO_MEMORY};
    machine *m = s->machine;
    EACH (index, count) {
        if (extend_series(s, rows, index, NULL)) continue;
        ka_status status = failure(s, index);
        if (m != before) machine_close(m), s->machine = before, s->gated = was_gated;
        return status;
    }
    if (m != before) machine_close(before);
    if (s->queues) {
        m->job.interrupted = NULL;
        EACH (index, count) extend_series(s, rows, index, &s->queues[index]);
        m->job.interrupted = s->options.interrupted;
        m->engine.status = (ka_status){KA_OK};
    }
    double *records = m->records[0], *summaries = m->summaries[0];
    m->records[0] = m->records[1], m->records[1] = records;
    m->summaries[0] = m->summaries[1], m->summaries[1] = summaries;
    m->live = count == 1;
    s->steps += steps;
    return (ka_status){KA_OK};
}

ka_status stream_update(ka_stream *s, const double *row, const double *inputs)
{
    idx size = sizeof(double), p = s->model.outputs;
    return stream_extend(s,
                         &(ka_rows){{(const char *)row, p * size, 0, size, 0, 1, .inputs = {inputs, s->model.inputs}}});
}

/* Have the engine stand after a series' last row. */
static bool replay(const ka_stream *s, idx index, double *moments, bool linked)
{
    engine *e = &s->machine->engine;
    s->machine->live = false;
    turn_to(s, index);
    if (s->steps == 0) return start(s->machine);
    record r = record_of(s->machine, 0, index);
    if (!engine_import(e, r.state)) return false;
    if (e->now.step != s->steps - 1 || (s->queues && (!e->now.careful || e->now.hold != NEVER)))
        return engine_fail(e, KA_BAD_STATE, 0);
    return take(s, r, moments, linked);
}

ka_status stream_state(ka_stream *s, double *out)
{
    EACH (index, s->options.series) {
        if (!replay(s, index, s->machine->summaries[1], false)) return failure(s, index);
        engine_export(&s->machine->engine, out + index * KA_STATE_SIZE(s->model.states));
    }
    return (ka_status){KA_OK};
}

ka_summary stream_summary(const ka_stream *s, int64_t index)
{
    idx n = s->model.states;
    const double *at = s->machine->summaries[0] + index * summary_size(n);
    const double *lagged = s->steps <= s->options.lag ? NULL : s->lagged ? s->lagged + index * moments_size(n) : at;
    double loglike = s->steps ? 0 - deviance_value((deviance){at[moments_size(n)], at[moments_size(n) + 1]}) / 2 : 0;
    return (ka_summary){s->steps,
                        (idx)*record_of(s->machine, 0, index).rejected,
                        loglike,
                        at,
                        at + n,
                        lagged,
                        lagged ? lagged + n : NULL};
}

static idx saved_size(const ka_stream *s, record_shape shape)
{
    idx queue = s->options.lag ? queue_saved_size(shape.n, most_flat(&s->machine->job), s->options.lag + 1) : 0;
    return HEADER_SIZE + s->options.series * (record_size(shape) + queue);
}

int64_t stream_save(ka_stream *s, double *out)
{
    machine *m = s->machine;
    idx size = saved_size(s, m->shape);
    if (!out) return size;
    memset(out, 0, (size_t)size * sizeof(double));
    out[0] = (double)s->steps, out[1] = m->shape.own ? (double)m->shape.p : 0, out[2] = s->gated;
    archive a = {out + HEADER_SIZE, false, false};
    walk_numbers(&a, s->options.series * record_size(m->shape), m->records[0]);
    if (s->queues)
        EACH (index, s->options.series) walk_queue(&a, &s->queues[index], &m->engine, 0);
    return size;
}

ka_status stream_restore(ka_stream *s, const double *saved, int64_t size)
{
    const ka_status bad = {KA_BAD_STATE};
    if (size < HEADER_SIZE) return bad;
    archive a = {(double *)saved, true, false};
    record_shape shape = s->machine->shape;
    idx steps, cells, gated;
    walk_count(&a, &steps, s->most_steps), walk_count(&a, &cells, (idx)sqrt((double)size)), walk_count(&a, &gated, 1);
    if (cells) shape.own = true, shape.p = most(shape.p, cells);
    if (a.bad || size != saved_size(s, shape)) return bad;
    machine *before = s->machine;
    if (!refit(s, shape, gated)) return (ka_status){KA_NO_MEMORY};
    machine_close(before);
    machine *m = s->machine;
    engine *e = &m->engine;
    s->steps = steps;
    walk_numbers(&a, s->options.series * record_size(shape), m->records[0]);
    if (steps)
        EACH (index, s->options.series) {
            record r = record_of(m, 0, index);
            double *summary = m->summaries[0] + index * summary_size(shape.n);
            if (!(*r.rejected >= 0 && *r.rejected <= (double)steps) || !replay(s, index, summary, false)) return bad;
            close_summary(e, summary);
            if (!s->queues) continue;
            replay(s, index, summary, true);
            walk_queue(&a, &s->queues[index], e, e->careful.link.width - e->n);
            if (a.bad || s->queues[index].tail != steps - 1) return bad;
            report_lagged(s, index);
        }
    return failure(s, 0);
}

ka_stream *stream_open(const ka_model *model, const ka_stream_options *options)
{
    ka_stream *s = calloc(1, sizeof *s);
    if (!s) return NULL;
    *s = (ka_stream){*model, *options, .most_steps = NEVER};
    EACH (which, COEFFICIENTS) {
        const ka_array *stack = coefficient_of(model, which);
        bool of_cells = which == OBSERVATION || which == OBS_COV || which == OBS_OFFSET || which == OBS_INPUT;
        if (stack->data && stack->per_step) s->most_steps = least(s->most_steps, stack->end + !of_cells);
    }
    s->machine = machine_open(s, (record_shape){model->states, model->inputs, model->outputs, false}, false);
    if (s->machine && options->lag) {
        s->queues = arena_take(&s->arena, options->series, sizeof(link_queue));
        s->lagged = take_doubles(&s->arena, options->series * moments_size(model->states));
        for (idx index = 0; index < options->series && !s->arena.failed; index++)
            queue_open(&s->queues[index], &s->arena, &s->machine->engine, options->lag + 1);
    }
    if (s->machine && !s->arena.failed) return s;
    stream_close(s);
    return NULL;
}

void stream_close(ka_stream *s)
{
    if (!s) return;
    machine_close(s->machine);
    arena_free(&s->arena);
    free(s);
}
