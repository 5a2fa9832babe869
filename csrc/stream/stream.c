/* Taking rows: in lanes where those serve, and else in the engine. A failure changes nothing. */
#include "stream/stream.h"

#include <stdlib.h>

#include "base/interruption.h"
#include "stream/lean.h"

enum { TILES_BETWEEN_LOOKS = 4096 };

static ka_status extend_in_engine(ka_stream *s, const ka_rows *rows, idx begin, idx end, ka_status so_far)
{
    const ka_doubt *doubt = &s->machine->engine.doubt;
    for (idx index = begin; index < end; index++) {
        if (is_lean(s, s->now, index) && s->steps)
            lean_to_record(s, s->now, index, record_of(s->machine, s->now, index).state);
        if (!extend_series(s, rows, index, NULL)) return stream_failure(s, index);
        if (doubt->kind && !so_far.doubt.kind) so_far.doubt = (ka_doubt){doubt->kind, index, doubt->step, doubt->state};
    }
    return so_far;
}

static ka_status extend_tile_in_engine(ka_stream *s, const ka_rows *rows, idx tile, ka_status so_far)
{
    so_far = extend_in_engine(s, rows, tile * LANES, least(s->options.series, (tile + 1) * LANES), so_far);
    if (so_far.code == KA_OK) lean_from_records(s, s->next, tile);
    return so_far;
}

/* The tiles that may fail go first. Before the first row there is nothing to lose. */
static ka_status extend_in_place(ka_stream *s, const ka_rows *rows)
{
    ka_status status = {KA_OK};
    lean_tiles *l = &s->lean;
    const bool *was_lean = l->is_lean[s->now], *end = was_lean + l->count;
    vec *spare = l->tiles[s->next];
    l->tiles[s->next] = l->tiles[s->now];
    for (const bool *hard = was_lean;
         s->steps && status.code == KA_OK && (hard = memchr(hard, false, (size_t)(end - hard))); hard++)
        status = extend_tile_in_engine(s, rows, hard - was_lean, status);
    s->machine->job.interrupted = NULL;
    for (idx tile = 0; status.code == KA_OK && (tile = lean_extend(s, rows, tile, l->count, true)) < l->count; tile++)
        if (s->steps == 0 || was_lean[tile]) status = extend_tile_in_engine(s, rows, tile, status);
    s->machine->job.interrupted = s->options.interrupted;
    l->tiles[status.code == KA_OK ? s->now : s->next] = spare;
    return status;
}

static ka_status extend_copies(ka_stream *s, const ka_rows *rows, bool lanes)
{
    ka_status status = {KA_OK};
    idx m = s->model.states + s->model.outputs;
    double effort = 0;
    for (idx tile = 0; tile < s->lean.count && status.code == KA_OK;) {
        idx first = tile, end = least(s->lean.count, tile + 1 + TILES_BETWEEN_LOOKS / rows->data.steps);
        if (lanes) tile = lean_extend(s, rows, tile, end, false);
        if (tile < end) status = extend_tile_in_engine(s, rows, tile++, status);
        double more = (double)((tile - first) * rows->data.steps) * (double)(100 + LANES * m * m * m);
        if (should_stop(&effort, more, s->options.interrupted, s->options.context)) status.code = KA_INTERRUPTED;
    }
    return status;
}

static ka_status extend_all(ka_stream *s, const ka_rows *rows)
{
    s->machine->engine.doubt.kind = KA_NO_DOUBT;
    if (!s->lean.count) return extend_in_engine(s, rows, 0, s->options.series, (ka_status){KA_OK});
    bool lanes = lean_begin(s, rows);
    ka_status status = lanes && lean_cannot_fail(s, rows) ? extend_in_place(s, rows) : extend_copies(s, rows, lanes);
    lean_end(s);
    return status;
}

static void link_rows(ka_stream *s, const ka_rows *rows)
{
    machine *m = s->machine;
    m->job.interrupted = NULL;
    EACH (index, s->options.series) extend_series(s, rows, index, &s->queues[index]);
    m->job.interrupted = s->options.interrupted;
    m->engine.status = (ka_status){KA_OK};
}

static ka_status extend_from_here(ka_stream *s, const ka_rows *rows)
{
    machine *before = s->machine;
    bool was_gated = s->gated;
    entrance how = entrance_of(s, rows->action);
    idx end = first_step(s, how) + rows->data.steps;
    if (end > s->most_steps) return (ka_status){KA_OUT_OF_STEPS, 0, s->most_steps};
    record_shape shape = before->shape;
    if (rows->coefficients) shape.own = true, shape.p = most(shape.p, rows->coefficients->outputs);
    shape.own |= how == JOINS || (how == REPLACES && s->queues && s->steps);
    if (RARELY(shape.own != before->shape.own || shape.p != before->shape.p || (rows->gate && !s->gated))) {
        if (rows->gate && !s->gated) lean_open_gate(s);
        if (!machine_refit(s, shape, s->gated || rows->gate)) return (ka_status){KA_NO_MEMORY};
    }
    machine *m = s->machine;
    ka_status status = extend_all(s, rows);
    if (status.code != KA_OK) {
        if (m != before) machine_close(m), s->machine = before, s->gated = was_gated;
        return status;
    }
    if (m != before) machine_close(before);
    if (s->queues) link_rows(s, rows);
    s->now = s->next, s->steps = end;
    if (rows->data.cells)
        s->seen = s->now, s->cells = rows->coefficients ? rows->coefficients->outputs : s->model.outputs;
    s->next = s->now != 0 && s->seen != 0 ? 0 : s->now != 1 && s->seen != 1 ? 1 : 2;
    s->phase = phase_after(s->phase, how, rows->data.cells);
    m->live = s->options.series == 1, m->has_states = s->options.series > 1;
    return status;
}

ka_status stream_extend(ka_stream *s, const ka_rows *rows)
{
    if (!RARELY(s->steps == 0 || !rows->data.cells || rows->action >= KA_SET))
        return rows->data.steps ? extend_from_here(s, rows) : (ka_status){KA_OK};
    ka_rows own = *rows;
    if (rows->action >= KA_SET) own.data.cells = NULL, own.coefficients = NULL;
    if (!own.data.cells && rows->action != KA_UPDATE) own.data.steps = 1;
    if (own.data.steps == 0) return (ka_status){KA_OK};
    if (s->steps || rows->action != KA_MOVE) return extend_from_here(s, &own);
    /* The prior is for a step of its own, with no row. */
    ka_status status = extend_from_here(s, &(ka_rows){{.steps = 1, .inputs = rows->data.inputs}});
    if (status.code == KA_OK) status = extend_from_here(s, &own);
    if (status.code != KA_OK) s->steps = 0, s->phase = AFTER_ROW;
    return status;
}

ka_status stream_update(ka_stream *s, const double *row, const double *inputs)
{
    idx size = sizeof(double), p = s->model.outputs;
    return stream_extend(s,
                         &(ka_rows){{(const char *)row, p * size, 0, size, 0, 1, .inputs = {inputs, s->model.inputs}}});
}

ka_stream *stream_open(const ka_model *model, const ka_stream_options *options)
{
    return stream_open_with(model, options, NULL);
}

ka_stream *stream_open_with(const ka_model *model, const ka_stream_options *options, const ka_nonlinear *nonlinear)
{
    double size = (double)options->series * (1 + (double)options->lag) * (double)KA_STATE_SIZE(model->states);
    ka_stream *s = size < 0x1p50 ? calloc(1, sizeof *s) : NULL; /* beyond that the sizes would overflow */
    if (!s) return NULL;
    *s = (ka_stream){*model, *options, .most_steps = NEVER, .next = 1};
    EACH (which, COEFFICIENTS) {
        const ka_array *stack = coefficient_of(model, which);
        bool of_cells = which == OBSERVATION || which == OBS_COV || which == OBS_OFFSET || which == OBS_INPUT;
        if (stack->data && stack->per_step) s->most_steps = least(s->most_steps, stack->end + !of_cells);
    }
    s->machine =
        machine_open(s, (record_shape){model->states, model->inputs, model->outputs, nonlinear != NULL}, false);
    if (s->machine && options->lag) {
        s->queues = arena_take(&s->arena, options->series, sizeof(link_queue));
        s->lagged = take_doubles(&s->arena, options->series * moments_size(model->states));
        for (idx index = 0; index < options->series && !s->arena.failed; index++)
            queue_open(&s->queues[index], &s->arena, &s->machine->engine, options->lag + 1);
    }
    if (nonlinear) s->lineariser = lineariser_open(&s->arena, nonlinear, model);
    else lean_open(s);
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
