#include "stream/turn.h"

#include "linalg/covariance.h"
#include "stream/gate.h"
#include "stream/generalized.h"
#include "stream/nonlinear.h"

/* A wild row could ask for more than the careful path can take back. */
#define MOST_INFLATION 1e12

typedef struct {
    const ka_stream *stream;
    const ka_rows *rows;
    series given, model;
    record record;
    double *summary;
    link_queue *queue;
    entrance how;
    idx first;     /* the step of row 0 */
    bool past_row; /* the engine stands after the record's row */
} turn;

/* With the same results wanted, the row takes the same path as it did before. */
INLINE bool take_again(turn *tn)
{
    return engine_import(&tn->stream->machine->engine, tn->record.state) &&
           take(tn->stream, tn->record, tn->summary, tn->queue);
}

/* Give the move other inputs than the row had, and leave the row's errors as they were. */
static void replace_inputs(turn *tn, const double *u)
{
    record r = tn->record;
    record_shape shape = tn->stream->machine->shape;
    const double *D =
        shape.own ? r.coefficients[OBS_INPUT] : entry(&tn->model, &tn->stream->model.obs_input, tn->first - 1);
    EACH (j, D && !has_functions(tn->stream) ? shape.p : 0)
        EACH (i, shape.k) r.cells[j] += D[j * shape.k + i] * (u[i] - r.inputs[i]);
    copy_exactly(shape.k, r.inputs, u);
}

INLINE bool move_on(turn *tn, idx i)
{
    machine *m = tn->stream->machine;
    engine *e = &m->engine;
    const ka_data *data = &tn->rows->data;
    bool leads = leads_into_row(tn->rows->coefficients), is_pushed = !data->cells && m->shape.k && data->inputs.data;
    if (leads && !record_move(tn->record, m->shape, &tn->given, i, m->work))
        return engine_fail(e, KA_BAD_COEFFICIENT, tn->first + i);
    if (is_pushed) replace_inputs(tn, entry(&tn->given, &data->inputs, 0));
    if (needs_linearising(tn->stream, KA_MOVE_SIDE, tn->rows->coefficients)) {
        const double *filtered = i ? tn->summary : summary_of(m, tn->stream->now, tn->given.index);
        if (!linearise_move(tn->stream, tn->record, tn->past_row ? filtered : NULL)) return false;
        leads = true;
    }
    if ((leads || is_pushed || !tn->past_row) && !take_again(tn)) return false;
    if (!tn->queue) return true;
    queue_push(tn->queue, e);
    tn->queue->head = most(0, tn->queue->tail - tn->stream->options.lag);
    queue_sweep(tn->queue, e);
    return true;
}

/* Take the record's row with a move that takes no time. */
static bool stay(turn *tn, const double *mean, const double *cov)
{
    machine *m = tn->stream->machine;
    engine *e = &m->engine;
    if (!mean && record_is_correlated(tn->record, m->shape)) return engine_fail(e, KA_CORRELATED, tn->first);
    record_stay(tn->record, m->shape, mean, cov);
    if (!take_again(tn)) return false;
    e->now.step--, e->now.hold -= e->now.hold > 0 && e->now.hold < NEVER;
    if (tn->queue) queue_absorb(tn->queue, e);
    return true;
}

static bool replace_moments(turn *tn)
{
    const ka_stream *s = tn->stream;
    engine *e = &s->machine->engine;
    const double *mean = entry(&tn->given, &tn->rows->set_mean, 0), *cov = entry(&tn->given, &tn->rows->set_cov, 0);
    if (!are_moments(e->n, mean, cov, s->machine->work)) return engine_fail(e, KA_BAD_COEFFICIENT, tn->first);
    *tn->record.run = 0;
    if (s->steps && s->queues) return stay(tn, mean, cov); /* the earlier states keep what is known of them */
    if (s->steps && !tn->past_row && !take_again(tn)) return false;
    deviance total = s->steps ? deviance_so_far(e) : NO_DEVIANCE;
    if (!machine_start(s, mean, cov)) return false;
    e->now.step = tn->first, e->now.total = total;
    return *tn->record.exact == 0 || e->now.careful || engine_turn_careful(e);
}

INLINE bool reach_row(turn *tn, idx i)
{
    switch (i ? MOVES : tn->how) {
    case STARTS: return machine_start(tn->stream, NULL, NULL);
    case MOVES: return move_on(tn, i);
    case FILLS: return engine_import(&tn->stream->machine->engine, tn->record.state);
    case JOINS: return stay(tn, NULL, NULL);
    default: return replace_moments(tn);
    }
}

/* Bring the engine to row i, and put that row in the record. */
INLINE bool enter_row(turn *tn, idx i)
{
    const ka_stream *s = tn->stream;
    machine *m = s->machine;
    engine *e = &m->engine;
    record r = tn->record;
    const ka_model *own = tn->rows->coefficients;
    idx t = tn->first + i, cells = !tn->given.cells ? 0 : own ? own->outputs : s->model.outputs;
    if (!reach_row(tn, i)) return false;
    if (m->shape.own) {
        double was_exact = *r.exact;
        if (s->lineariser) remember_row(s, r);
        if (!record_row(r, m->shape, &tn->given, i, &tn->model, t, m->work))
            return engine_fail(e, KA_BAD_COEFFICIENT, t);
        if (*r.exact != was_exact && !e->now.careful && !engine_turn_careful(e)) return false;
    }
    engine_export(e, r.state);
    EACH (j, m->shape.p) r.given[j] = r.cells[j] = j < cells ? datum(&tn->given, i, j) : NAN;
    if (m->shape.k && tn->rows->data.inputs.data)
        copy_exactly(m->shape.k, r.inputs, entry(&tn->given, &tn->rows->data.inputs, i));
    if (!s->lineariser) return true;
    if (own && (own->cross_cov.data || (has_functions(s) && (own->state_input.data || own->obs_input.data))))
        return engine_fail(e, KA_BAD_COEFFICIENT, t);
    if (!has_functions(s)) return !cells || approximate_row(s, r, tn->model.index);
    return !needs_linearising(s, KA_ROW_SIDE, own) || linearise_row(s, r, cells > 0);
}

/* Scale the state's covariance so that it would explain the row's errors on average, and take the row again. */
static bool recover(turn *tn, idx t)
{
    const ka_stream *s = tn->stream;
    machine *m = s->machine;
    engine *e = &m->engine;
    record r = tn->record;
    idx p = m->shape.p;
    const double *mean = machine_expect(s, tn->model.index, r);
    if (!mean) return engine_fail(e, KA_NO_MEMORY, t);
    const double *F = mean + p, *R = m->shape.own ? r.coefficients[OBS_COV] : entry(&tn->model, &s->model.obs_cov, t);
    double squares = 0, shares = 0;
    EACH (j, p) {
        double error = r.cells[j] - mean[j], variance = F[j * p + j];
        if (isnan(error) || !(variance > 0)) continue;
        squares += error * error / variance, shares += 1 - (R ? R[j * p + j] : 0) / variance;
    }
    if (!engine_import(e, r.state)) return false;
    if (shares > 0 && squares > shares) engine_inflate(e, smaller(squares / shares, MOST_INFLATION));
    engine_export(e, r.state);
    return take(s, r, tn->summary, tn->queue);
}

/* Judge the row that was just taken, and take it back if it is an outlier. */
static bool pass_gate(turn *tn, idx t, double sum_before, bool *rejected)
{
    const ka_rows *rows = tn->rows;
    machine *m = tn->stream->machine;
    record r = tn->record;
    idx cells;
    double squares = row_squares(m, &cells);
    bool impossible = isinf(m->engine.now.total.sum) && !isinf(sum_before);
    *rejected = impossible || (cells && squares > rows->gate[cells]);
    if (*rejected && !impossible && rows->recover > 0 && *r.run >= (double)rows->recover) {
        *rejected = false, *r.run = 0;
        return recover(tn, t);
    }
    *r.run = *rejected ? *r.run + 1 : cells ? 0 : *r.run;
    if (!*rejected) return true;
    if (*r.run == absurd_run(rows->gate, rows->recover)) engine_doubt(&m->engine, KA_LOCKED_OUT, t, (idx)*r.run);
    EACH (j, m->shape.p) r.cells[j] = NAN;
    *r.rejected += 1;
    return take_again(tn);
}

INLINE bool take_row(turn *tn, idx i)
{
    const ka_stream *s = tn->stream;
    const ka_rows *rows = tn->rows;
    engine *e = &s->machine->engine;
    if (!enter_row(tn, i)) return false;
    double sum_before = e->now.total.sum;
    bool rejected = false;
    if (!take(s, tn->record, tn->summary, tn->queue)) return false;
    if (rows->gate && !pass_gate(tn, tn->first + i, sum_before, &rejected)) return false;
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
    if (!inner.inputs.data) inner.inputs = (ka_array){tn->record.inputs};
    feed(m, inner, rows->mean + at * n, rows->cov + at * n * n);
    m->job.out.white = m->job.out.step_loglike = NULL;
    if (rows->rejected) memset(rows->rejected + at, 0, (size_t)inner.steps * sizeof(bool));
    return filter_until(&m->engine, m->job.steps);
}

bool extend_series(const ka_stream *s, const ka_rows *rows, idx index, link_queue *queue)
{
    machine *m = s->machine;
    idx count = rows->data.steps, n = m->shape.n, size = record_size(m->shape);
    const ka_data *data = &rows->data;
    entrance how = entrance_of(s, rows->action);
    turn tn = {s,
               rows,
               {rows->coefficients, data, index, count, data->cells ? data->cells + index * data->per_series : NULL},
               {&s->model, .index = index},
               record_at(m->records[s->next] + index * size, m->shape),
               summary_of(m, s->next, index),
               queue,
               how,
               first_step(s, how),
               (m->live || m->has_states) && !queue && s->steps && !is_lean(s, s->now, index)};
    /* A plain move out of the last row does not look at the state before it. */
    idx skipped = tn.past_row && !m->shape.own && how == MOVES && data->cells ? KA_STATE_SIZE(n) : 0;
    if (s->steps) copy_exactly(size - skipped, tn.record.state + skipped, m->records[s->now] + index * size + skipped);
    else memset(tn.record.state, 0, (size_t)size * sizeof(double));
    m->live = false;
    machine_turn_to(s, m, index);
    idx own = index * KA_STATE_SIZE(n);
    if (tn.past_row && m->has_states && !engine_import(&m->engine, m->states[s->now] + own)) return false;
    bool straight = count > 2 && !m->shape.own && !rows->gate && !queue && rows->mean && rows->cov;
    for (idx i = 0; i < count; i = straight && i == 0 ? count - 1 : i + 1)
        if (!take_row(&tn, i) || (straight && i == 0 && !take_inner_rows(&tn))) return false;
    if (queue) report_lagged(s, index);
    else close_summary(&m->engine, tn.summary);
    if (!queue && s->options.series > 1) engine_export(&m->engine, m->states[s->next] + own);
    return true;
}
