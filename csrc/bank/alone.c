/* An event that lanes cannot serve, in a stream of one series; and the forms that its key's state may take after it. */
#include <stdlib.h>

#include "bank/bank.h"
#include "linalg/covariance.h"
#include "stream/stream.h"

/* The least eigenvalue of the correlations at which a factor may be rounded to a covariance, as at a handover. */
#define WELL_CONDITIONED 1e-4

/* One event as a stream takes it. */
typedef struct {
    ka_rows rows;
    ka_model own;
} single_row;

static ka_status describe(ka_bank *b, single_row *row, const ka_model *own, const double *cells, entrance how,
                          double elapsed)
{
    idx n = b->model.states, size = sizeof(double);
    bool flows = b->options.continuous && how == MOVES;
    if (flows && elapsed == 0) how = JOINS, flows = false;
    ka_action action = how == MOVES ? KA_MOVE : how == REPLACES ? KA_SET : KA_CORRECT;
    row->own = own ? *own : (ka_model){.outputs = b->model.outputs};
    row->rows = (ka_rows){{(const char *)cells, 0, row->own.outputs * size, size, 0, 1},
                          own || flows ? &row->own : NULL,
                          .action = action};
    if (!flows) return (ka_status){KA_OK};
    double *transition = b->moves, *cov = transition + n * n, *offset = cov + n * n;
    row->own.transition = (ka_array){transition}, row->own.process_cov = (ka_array){cov};
    row->own.state_offset = (ka_array){b->flow.states > n ? offset : NULL};
    return flow_over(&b->flow, n, 1, &elapsed, transition, cov, offset);
}

/* Copy a stream's record and summary to the bank's spare room, so that the stream can be lent them. */
static bool set_aside(ka_bank *b, const ka_stream *s, standing *at, const double **summary)
{
    *at = standing_of(s);
    idx size = record_size(at->shape);
    b->spare.used = 0;
    double *room = pile_push(&b->spare, (size + summary_size(at->shape.n)) * (idx)sizeof(double));
    if (!room) return false;
    copy_exactly(size, room, at->record);
    copy_exactly(summary_size(at->shape.n), room + size, summary_of(s->machine, s->now, 0));
    at->record = room, *summary = room + size;
    return true;
}

/* These rows have been taken once, so only memory can fail. */
static bool replay_opening(ka_bank *b, const slot *own, standing *at, const double **summary)
{
    EACH (i, own->rows) {
        const double *kept = own->numbers + i * (1 + b->model.outputs);
        single_row row;
        describe(b, &row, NULL, kept + 1, i == 0 ? STARTS : isnan(*kept) ? JOINS : MOVES, *kept);
        ka_stream *s = solo_lend(&b->solo, *at, needs_own_records(*at, &row.rows));
        if (!s || stream_extend(s, &row.rows).code != KA_OK || !set_aside(b, s, at, summary)) return false;
    }
    return true;
}

/* As the moments before a row of gaps. */
static bool stand_lean(ka_bank *b, const slot *own, standing *at)
{
    idx n = b->model.states, bytes = record_size(at->shape) * (idx)sizeof(double);
    b->spare.used = 0;
    double *room = pile_push(&b->spare, bytes);
    if (!room) return false;
    record r = record_at(memset(room, 0, (size_t)bytes), at->shape);
    EACH (i, b->words) b->work[i] = splat(own->numbers[i]);
    lane_to_state(n, lane_moments_at(b->work, n), 0, new_fast_state(r.state, n, 0));
    EACH (j, at->shape.p) r.cells[j] = r.given[j] = NAN;
    copy_exactly(at->shape.k, r.inputs, own->numbers + lane_moments_size(n));
    at->record = room, at->phase = EMPTY;
    return true;
}

bool stand(ka_bank *b, const slot *own, standing *at, const double **summary)
{
    *at = (standing){NULL, {b->model.states, b->model.inputs, b->model.outputs, false}, AFTER_ROW};
    if (own->form == LEAN) return stand_lean(b, own, at);
    if (own->form == OPENING) return replay_opening(b, own, at, summary);
    if (own->form == FRESH) return true;
    const hard_state *state = hard_of(own);
    at->record = state->numbers, at->shape = state->shape, *summary = state->numbers + record_size(state->shape);
    at->phase = EMPTY;
    EACH (j, at->shape.p)
        if (!isnan(record_at((double *)at->record, at->shape).cells[j])) at->phase = AFTER_ROW;
    return true;
}

static bool note(pile *states, hard_state *state)
{
    hard_state **at = pile_push(states, sizeof state);
    return at && (*at = state);
}

bool note_replaced(ka_bank *b, const slot *own) { return note(&b->replaced, hard_of(own)); }

bool keep_hard(slot *own, const ka_stream *s)
{
    standing at = standing_of(s);
    idx size = record_size(at.shape), n = at.shape.n;
    hard_state *state = malloc(sizeof *state + (size_t)(size + summary_size(n)) * sizeof(double));
    if (!state) return false;
    state->shape = at.shape;
    copy_exactly(size, state->numbers, at.record);
    copy_exactly(summary_size(n), state->numbers + size, summary_of(s->machine, s->now, 0));
    /* A key keeps no total, and one that was -inf would hide the next impossible row from the gate. */
    *fast_state_in(state->numbers, n).total = NO_DEVIANCE;
    memcpy(own->numbers, &state, sizeof state);
    own->form = HARD;
    return true;
}

/* Whether the lanes may go on from the stream's filtered moments. */
static bool try_lean(ka_bank *b, slot *own, const ka_stream *s, const ka_model *brought)
{
    const machine *m = s->machine;
    idx n = b->model.states;
    record r = record_of(m, s->now, 0);
    const double *mean = summary_of(m, s->now, 0), *cov = mean + n;
    if (!b->is_lean || !lanes_suit_rows(brought)) return false;
    bool was_fast = is_fast_state(r.state) && !m->engine.now.careful && m->engine.now.handed_over < 0;
    if (!was_fast && !correlations_exceed(n, cov, WELL_CONDITIONED, b->lanes.scalars)) return false;
    fast_state before = fast_state_in(r.state, n);
    make_lean(b, own, mean, cov, was_fast ? &before : NULL);
    copy_exactly(b->model.inputs, own->numbers + lane_moments_size(n), r.inputs);
    return true;
}

static bool try_opening(const ka_bank *b, const ka_events *events, const visit *v, const ka_stream *s)
{
    slot *own = v->slot;
    idx p = b->model.outputs;
    bool may_recover = b->options.recover > 0 && own->run >= b->options.recover;
    if (own->form > FRESH && own->form != OPENING) return false;
    if (own->rows == b->opening_rows || events->coefficients || events->process_var.data || v->how == REPLACES ||
        may_recover)
        return false;
    double *kept = own->numbers + own->rows++ * (1 + p);
    *kept = v->how == MOVES ? v->elapsed : NAN;
    copy_exactly(p, kept + 1, record_of(s->machine, s->now, 0).cells);
    own->form = OPENING;
    return true;
}

static bool report_event(const ka_events *events, idx event, ka_stream *s, idx p)
{
    idx n = s->model.states;
    record r = record_of(s->machine, s->now, 0);
    EACH (i, events->var ? n : 0) events->var[event * n + i] = summary_of(s->machine, s->now, 0)[n + i * n + i];
    if (events->loglike) events->loglike[event] = s->machine->row_loglike;
    if (!events->innovation && !events->innovation_cov) return true;
    const double *expected = machine_expect(s, 0, r);
    idx wide = s->machine->shape.p;
    EACH (j, expected ? p : 0) {
        if (events->innovation) events->innovation[event * p + j] = r.given[j] - expected[j];
        if (events->innovation_cov)
            copy_exactly(p, events->innovation_cov + (event * p + j) * p, expected + wide + j * wide);
    }
    return expected;
}

static ka_array item_of(ka_array stack, idx item)
{
    return (ka_array){stack.data ? stack.data + item * stack.per_series : NULL};
}

ka_status take_alone(ka_bank *b, const ka_events *events, const visit *v)
{
    const ka_status no_memory = {KA_NO_MEMORY};
    slot *own = v->slot;
    idx i = v->event, n = b->model.states, p = cells_of(b, events->coefficients);
    ka_model brought = events->coefficients ? model_of_item(events->coefficients, i) : b->model;
    bool brings = events->coefficients || events->process_var.data;
    if (events->process_var.data) {
        const double *variances = item_of(events->process_var, i).data;
        if (!events->coefficients) brought = (ka_model){.outputs = p};
        EACH (k, n * n) b->moves[k] = k % (n + 1) ? 0 : variances[k / n];
        brought.process_cov = (ka_array){b->moves};
    }
    standing at;
    const double *summary;
    single_row row;
    if (!stand(b, own, &at, &summary)) return no_memory;
    ka_status status =
        describe(b, &row, brings ? &brought : NULL, events->rows ? events->rows + i * p : NULL, v->how, v->elapsed);
    if (status.code != KA_OK) return status;
    ka_rows *rows = &row.rows;
    rows->data.inputs = item_of(events->inputs, i), rows->gate = events->gate, rows->recover = b->options.recover;
    rows->set_mean = item_of(events->set_mean, i), rows->set_cov = item_of(events->set_cov, i);
    if (events->mean) rows->mean = events->mean + i * n;
    if (events->cov) rows->cov = events->cov + i * n * n;
    if (events->rejected) rows->rejected = events->rejected + i;
    ka_stream *s = solo_lend(&b->solo, at, needs_own_records(at, rows));
    if (!s) return no_memory;
    if (at.record) *record_of(s->machine, s->now, 0).run = *record_of(s->machine, s->now, 0).rejected = own->run;
    if ((status = stream_extend(s, rows)).code != KA_OK) return status;

    if (own->form == HARD && !note_replaced(b, own)) return no_memory;
    if (!try_lean(b, own, s, events->coefficients) && !try_opening(b, events, v, s)) {
        if (!keep_hard(own, s)) return no_memory;
        if (!note(&b->made, hard_of(own))) return free(hard_of(own)), no_memory;
    }
    own->run = (uint32_t)smaller(*record_of(s->machine, s->now, 0).run, UINT32_MAX);
    return report_event(events, i, s, p) ? status : no_memory;
}
