/* Taking rows. A call works on copies of the records and adopts them only at its end, so a failure changes nothing. */
#include "stream/stream.h"

#include <stdlib.h>

#include "stream/machine.h"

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
        if (!machine_start(m)) return false;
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
               (m->live || m->has_states) && !queue};
    const double *old = m->records[0] + index * size;
    if (tn.past_row && !m->shape.own)
        *tn.record.rejected = old[KA_STATE_SIZE(n)]; /* the rest is about to be replaced */
    else memcpy(tn.record.state, old, (size_t)size * sizeof(double));
    m->live = false;
    machine_turn_to(s, index);
    idx own = index * KA_STATE_SIZE(n);
    if (tn.past_row && m->has_states && !engine_import(&m->engine, m->states[0] + own)) return false;
    bool straight = count > 2 && !m->shape.own && !rows->gate && !queue && rows->mean && rows->cov;
    for (idx i = 0; i < count; i = straight && i == 0 ? count - 1 : i + 1)
        if (!take_row(&tn, i) || (straight && i == 0 && !take_inner_rows(&tn))) return false;
    if (queue) report_lagged(s, index);
    else close_summary(&m->engine, tn.summary);
    if (!queue && s->options.series > 1) engine_export(&m->engine, m->states[1] + own);
    return true;
}

ka_status stream_extend(ka_stream *s, const ka_rows *rows)
{
    machine *before = s->machine;
    bool was_gated = s->gated;
    idx count = s->options.series, steps = rows->data.steps, doubted = 0;
    if (steps == 0) return (ka_status){KA_OK};
    if (steps > s->most_steps - s->steps) return (ka_status){KA_OUT_OF_STEPS, 0, s->most_steps};
    record_shape shape = before->shape;
    if (rows->coefficients) shape.own = true, shape.p = most(shape.p, rows->coefficients->outputs);
    if (RARELY(shape.own != before->shape.own || shape.p != before->shape.p || (rows->gate && !s->gated)))
        if (!machine_refit(s, shape, s->gated || rows->gate)) return (ka_status){KA_NO_MEMORY};
    machine *m = s->machine;
    ka_doubt *doubt = &m->engine.doubt;
    doubt->kind = KA_NO_DOUBT;
    EACH (index, count) {
        if (doubt->kind == KA_NO_DOUBT) doubted = index;
        if (extend_series(s, rows, index, NULL)) continue;
        ka_status status = stream_failure(s, index);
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
    double *records = m->records[0], *summaries = m->summaries[0], *states = m->states[0];
    m->states[0] = m->states[1], m->states[1] = states;
    m->records[0] = m->records[1], m->records[1] = records;
    m->summaries[0] = m->summaries[1], m->summaries[1] = summaries;
    m->live = count == 1, m->has_states = count > 1;
    s->steps += steps;
    return (ka_status){KA_OK, .doubt = {doubt->kind, doubted, doubt->step, doubt->state}};
}

ka_status stream_update(ka_stream *s, const double *row, const double *inputs)
{
    idx size = sizeof(double), p = s->model.outputs;
    return stream_extend(s,
                         &(ka_rows){{(const char *)row, p * size, 0, size, 0, 1, .inputs = {inputs, s->model.inputs}}});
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

ka_stream *stream_open(const ka_model *model, const ka_stream_options *options)
{
    double size = (double)options->series * (1 + (double)options->lag) * (double)KA_STATE_SIZE(model->states);
    ka_stream *s = size < 0x1p50 ? calloc(1, sizeof *s) : NULL; /* beyond that the sizes would overflow */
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
