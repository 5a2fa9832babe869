#include "stream/solo.h"

#include "stream/stream.h"

void solo_close(solo *o) { stream_close(o->streams[0]), stream_close(o->streams[1]); }

static bool refit(ka_stream *s, record_shape shape, bool gated)
{
    machine *before = s->machine;
    s->steps = 0;
    if (!machine_refit(s, shape, gated)) return false;
    machine_close(before);
    return true;
}

static ka_stream *stream_for(solo *o, bool own, idx cells)
{
    own |= o->nonlinear != NULL;
    ka_stream *s = o->streams[own];
    if (!s && !(s = o->streams[own] = stream_open_with(&o->model, &o->options, o->nonlinear))) return NULL;
    record_shape shape = s->machine->shape;
    s->keeps_row_loglike = true;
    if (shape.own == own && cells <= shape.p && s->gated >= o->gated) return s;
    return refit(s, (record_shape){shape.n, shape.k, most(cells, shape.p), own}, o->gated) ? s : NULL;
}

ka_stream *solo_lend(solo *o, standing at, bool own)
{
    bool widens = at.record && own && !at.shape.own;
    ka_stream *s = stream_for(o, own || (at.record && at.shape.own), at.record ? at.shape.p : 0);
    ka_stream *plain = widens && (o->model.exact || o->model.cross_cov.data) ? stream_for(o, false, 0) : s;
    if (!s || !plain) return NULL;
    machine *m = s->machine;
    m->live = false;
    s->steps = at.record ? step_of_state(at.record) + 1 : 0, s->phase = at.phase, s->cells = 0;
    if (!at.record) return s;
    record r = record_of(m, s->now, 0);
    if (at.shape.p == m->shape.p && !widens) copy_exactly(record_size(m->shape), r.state, at.record);
    else
        record_widen(r, m->shape, record_at((double *)at.record, at.shape), at.shape, &(series){&o->model},
                     s->steps - 1);
    if (plain != s) machine_turn_to(plain, plain->machine, 0), machine_leave_floors(plain->machine, r.state);
    return s;
}

bool needs_own_records(standing at, const ka_rows *rows)
{
    return rows->coefficients || entrance_after(at.record, at.phase, rows->action) == JOINS;
}

ka_status solo_distances(solo *o, standing at, const ka_model *coefficients, const double *inputs,
                         const ka_candidates *candidates, double *out)
{
    idx p = coefficients ? coefficients->outputs : o->model.outputs, size = sizeof(double), cells;
    ka_rows rows = {{NULL, 0, p * size, size, 0, 1, .inputs = {inputs}}, coefficients, .action = KA_CORRECT};
    EACH (i, candidates->count) {
        ka_stream *s = solo_lend(o, at, needs_own_records(at, &rows));
        if (!s) return (ka_status){KA_NO_MEMORY};
        record r = record_of(s->machine, s->now, 0);
        if (at.record && at.phase == AFTER_ROW) /* what the row tells of the next move does not matter here */
            EACH (k, o->model.states * s->machine->shape.p) r.coefficients[CROSS_COV][k] = 0;
        rows.data.cells = (const char *)(candidates->rows + i * p);
        if (s->lineariser) s->lineariser->repeats = i > 0 && all_below(p, candidates->rows, INFINITY, false);
        ka_status status = stream_extend(s, &rows);
        if (status.code != KA_OK) return status;
        out[i] = s->machine->row_loglike == -INFINITY ? INFINITY : row_squares(s->machine, &cells);
    }
    return (ka_status){KA_OK};
}

ka_model model_of_item(const ka_model *model, idx item)
{
    ka_model own = *model;
    ka_array *priors[] = {&own.prior_mean, &own.prior_cov, &own.prior_flat};
    EACH (which, COEFFICIENTS + 3) {
        ka_array *stack = which < COEFFICIENTS ? coefficient_of(&own, which) : priors[which - COEFFICIENTS];
        if (stack->data) stack->data += item * stack->per_series;
        stack->per_series = 0;
    }
    return own;
}
