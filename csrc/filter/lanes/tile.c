#include "filter/lanes/tile.h"

#include "input/flow.h"

enum { WINDOW_VECTORS = 2048 / LANES, MOST_STEPS = 64, TILES_AHEAD = 4 };

static bool leads_on(idx which) { return is_of_move(which) || which == STATE_INPUT; }

bool tile_can_read(const ka_job *job, const ka_extras *extras)
{
    const ka_array *u = &job->data.inputs;
    bool covers = !u->per_step || (u->data && u->end >= job->steps - !job->model.obs_input.data);
    EACH (which, COEFFICIENTS) {
        const ka_array *stack = coefficient_of(&job->model, which);
        covers &= !stack->per_step || which == CROSS_COV || (stack->data && stack->end >= job->steps - leads_on(which));
    }
    return covers || extras->packed;
}

static bool is_read(const tile *t, idx which) { return which >= STATE_OFFSET || (!t->table && which != CROSS_COV); }

static bool flows(const tile *t, idx which)
{
    const ka_flow *flow = t->extras->flow;
    return flow && is_of_move(which) && (which != STATE_OFFSET || flow->states > t->n);
}

static lane_stack take_stack(const tile *t, arena *a, idx size, bool varies)
{
    return (lane_stack){take_vectors(a, varies ? t->capacity * size : size), varies ? size : 0};
}

void tile_open(tile *t, arena *a, const ka_job *job, const ka_extras *extras, double limit, const double *table,
               idx tape_steps)
{
    const ka_model *model = &job->model;
    const ka_results *out = &job->out;
    idx n = model->states, p = model->outputs, k = model->inputs;
    bool reports = out->mean && job->first == 0, scores = job->verb == KA_SCORE;
    *t = (tile){job, extras, n, p, scores ? KA_SMOOTH : reports ? job->verb : KA_LOGLIKE, limit, table};
    idx spread = !reports ? 0 : out->cov ? n * n : out->var ? n : 0, each = p + reports * n + spread + (k ? n + p : 0);
    EACH (which, COEFFICIENTS)
        if (is_read(t, which) && (coefficient_of(model, which)->per_step || flows(t, which)))
            each += entries_of(which, n, p, k);
    t->capacity = least(MOST_STEPS, most(LANES, WINDOW_VECTORS / each / LANES * LANES));

    EACH (which, COEFFICIENTS) {
        const ka_array *stack = coefficient_of(model, which);
        idx size = is_read(t, which) ? entries_of(which, n, p, k) : 0;
        t->stacks[which] = take_stack(t, a, size, stack->per_step || flows(t, which));
        if (!a->failed && !t->stacks[which].stride) splat_each(size, t->stacks[which].at, stack->data);
    }
    t->state_offset = model->state_input.data ? take_stack(t, a, n, true) : t->stacks[STATE_OFFSET];
    t->obs_offset = model->obs_input.data ? take_stack(t, a, p, true) : t->stacks[OBS_OFFSET];
    t->least_noise = take_stack(t, a, p, !table && model->obs_cov.per_step);
    uint32_t *patterns = arena_take(a, n + p, sizeof(uint32_t));
    if (patterns && !extras->flow) t->move_pattern = find_pattern(n, n, &model->transition, patterns);
    if (patterns) t->sensor_pattern = find_pattern(p, n, &model->observation, patterns + n);
    t->cells = take_vectors(a, t->capacity * p);
    t->lengths = take_vectors(a, t->capacity), t->inputs = take_vectors(a, t->capacity * k);
    if (reports) t->mean = take_vectors(a, t->capacity * n);
    if (spread) *(out->cov ? &t->cov : &t->var) = take_vectors(a, t->capacity * spread);
    double *gaps = take_doubles(a, t->capacity * p);
    EACH (i, a->failed ? 0 : t->capacity * p) gaps[i] = NAN;
    t->gaps = gaps;

    t->moments = take_vectors(a, table ? n : lane_moments_size(n));
    t->total = arena_take(a, 1, sizeof(lane_deviance));
    t->adjoint = take_vectors(a, n), t->curvature = take_vectors(a, table ? 0 : triangle(n));
    if (scores) t->sums = take_vectors(a, lane_sums_size(n, p));
    t->tape = arena_take_unzeroed(a, tape_steps * tape_size(n, p, table), sizeof(vec));
    idx work = table ? 3 * (n + p) : 2 * lane_work_size(n) + 3 * lane_row_size(n, p);
    t->work = take_vectors(a, most(work, extras->flow ? flow_work_size(extras->flow) : 0));
}

/* The lane whose steps this one reads, at the tile's step i. */
INLINE const lane *read_by(const tile *t, idx own, idx i)
{
    return &t->lanes[i < t->lanes[own].steps ? own : t->longest];
}

/* out (count, size) = a stack's entries for the tile's steps from i on, less `back`. */
static void pull_stack(const tile *t, const ka_array *stack, idx size, idx i, idx back, idx count, vec *out)
{
    const double *from[LANES];
    EACH (own, LANES) {
        const lane *l = read_by(t, own, i);
        idx step = l->place.stack_row + l->begin + i - back - stack->first;
        from[own] = stack->data + l->source.index * stack->per_series + step * stack->per_step;
    }
    if (stack->per_step == size) pull_lanes(count * size, out, from, 0);
    else
        EACH (step, count) pull_lanes(size, out + step * size, from, step * stack->per_step);
}

void tile_begin(tile *t)
{
    const ka_model *model = &t->job->model;
    idx longest = 0, shortest = INT64_MAX;
    UNROLLED (own, LANES) {
        const lane *l = &t->lanes[own];
        if (l->steps > longest || own == 0) t->longest = own, longest = l->steps;
        if (l->steps) shortest = least(shortest, least(l->steps, l->source.end - l->begin));
    }
    t->shortest = shortest;
    EACH (which, COEFFICIENTS) {
        const ka_array *stack = coefficient_of(model, which);
        if (stack->per_series && stack->data && !t->stacks[which].stride && is_read(t, which))
            pull_stack(t, stack, entries_of(which, t->n, t->p, model->inputs), 0, 0, 1, t->stacks[which].at);
    }
    bool is_shared = !model->obs_cov.per_series && !model->observation.per_series && !model->process_cov.per_series;
    if (t->table || t->least_noise.stride || (t->has_begun && is_shared)) return;
    t->has_begun = true;
    /* The process noise hides the rounding that a cell with little noise of its own leaves, but only after the move. */
    lane_move move = move_in(t, 0);
    bool helps = !t->stacks[PROCESS_COV].stride && !t->stacks[OBSERVATION].stride;
    find_least_noise(t->n, t->p, t->least_noise.at, sensor_in(t, 0), helps ? &move : NULL, t->work);
}

void tile_read_constant(const tile *t, const ka_array *stack, idx size, vec *out)
{
    if (stack->per_series && stack->data) pull_stack(t, stack, size, 0, 0, 1, out);
    else splat_each(size, out, stack->data);
}

void tile_read_prior(tile *t)
{
    idx n = t->n;
    lane_moments x = lane_moments_at(t->moments, n);
    *t->total = (lane_deviance){splat(0), splat(1)};
    tile_read_constant(t, &t->job->model.prior_mean, n, x.mean);
    if (t->table) return;
    tile_read_constant(t, &t->job->model.prior_cov, n * n, t->work);
    EACH (i, n) copy_vectors(i + 1, x.cov + triangle(i), t->work + i * n);
    restart_range(n, x);
}

static void load_cells(tile *t)
{
    const ka_data *data = &t->job->data;
    idx p = t->p, size = data->single ? sizeof(float) : sizeof(double);
    const char *from[LANES];
    bool abreast = true, complete = true; /* the lanes' cells are neighbours; none is past its series' end */
    EACH (own, LANES) {
        const lane *l = read_by(t, own, t->first);
        bool has_rows = l->begin + t->first < l->source.end;
        from[own] = has_rows ? row_of(&l->source, l->begin + t->first) : NULL;
        complete &= has_rows,
            abreast &= has_rows && (uintptr_t)from[own] - (uintptr_t)from[0] == (uintptr_t)(own * size);
    }
    if (!data->single && data->per_step == p * size && (p == 1 || data->per_cell == size)) {
        const double *rows[LANES];
        EACH (own, LANES) rows[own] = from[own] ? (const double *)from[own] : t->gaps;
        pull_lanes(t->count * p, t->cells, rows, 0);
        return;
    }
    EACH (i, t->count)
        EACH (j, p) {
            idx offset = i * data->per_step + j * data->per_cell;
            vec y = splat(NAN);
            if (abreast) {
                /* The hardware cannot follow a stream of memory for each step. */
                PREFETCH((const void *)((uintptr_t)from[0] + (uintptr_t)(offset + TILES_AHEAD * 64)));
                y = data->single ? load_floats((const float *)(from[0] + offset))
                                 : load((const double *)(from[0] + offset));
            } else {
                UNROLLED (own, LANES)
                    if (complete || from[own])
                        LANE(y, own) =
                            data->single ? *(const float *)(from[own] + offset) : *(const double *)(from[own] + offset);
            }
            t->cells[i * p + j] = y;
        }
}

/* sum = offset + input u, for the window's steps from `skip` on. */
static void add_inputs(tile *t, lane_stack sum, idx offset, idx input, idx skip, idx back)
{
    const ka_array *u = &t->job->data.inputs;
    idx k = t->job->model.inputs, count = t->count - skip;
    if (u->data) pull_stack(t, u, k, t->first + skip, back, count, t->inputs);
    for (idx i = skip; i < t->count; i++) {
        const vec *b = t->stacks[offset].at + i * t->stacks[offset].stride;
        const vec *B = t->stacks[input].at + i * t->stacks[input].stride;
        EACH (j, sum.stride) sum.at[i * sum.stride + j] = sum_products(k, b[j], B + j * k, t->inputs + (i - skip) * k);
    }
}

void tile_fetch(const tile *t, const lane *l)
{
    const ka_data *data = &t->job->data;
    const idx count = least(t->capacity, l->source.end), line = 64 / sizeof(double);
    if (count <= 0 || data->per_step != t->p * (idx)sizeof(double)) return;
    const double *cells = (const double *)row_of(&l->source, 0);
    for (idx i = 0; i < count * t->p; i += line) PREFETCH(cells + i);
    for (idx i = 0; t->extras->flow && i < count; i += line) PREFETCH(t->extras->lengths + l->place.stack_row + i);
}

INLINE errand *new_errand(tile *t, idx size)
{
    t->errands[t->errand_count].size = size;
    return &t->errands[t->errand_count++];
}

/* The window's results, and the next one's data. A few short series lie together, and the hardware finds those. */
static void plan_errands(tile *t, bool is_forward)
{
    const ka_job *job = t->job;
    const idx end = t->first + t->count, bytes = sizeof(double);
    t->errand_count = 0;
    if (job->steps <= t->capacity && !t->extras->order) return;
    const double *results[] = {job->out.mean, t->cov ? job->out.cov : t->var ? job->out.var : NULL};
    EACH (k, t->mean && !t->extras->single && is_forward != (job->verb == KA_SMOOTH) ? 1 + !!results[1] : 0) {
        errand *e = new_errand(t, k && t->cov ? t->n * t->n : t->n);
        EACH (own, LANES) {
            const lane *l = read_by(t, own, t->first);
            e->from[own] = (uintptr_t)(results[k] + (l->place.result_row + l->begin + t->first) * e->size);
        }
    }
    if (!is_forward || end >= t->lanes[t->longest].steps || job->data.per_step != t->p * bytes) return;
    errand *cells = new_errand(t, t->p), *lengths = t->extras->flow && t->errand_count < 3 ? new_errand(t, 1) : NULL;
    EACH (own, LANES) {
        const lane *l = read_by(t, own, end);
        cells->from[own] = (uintptr_t)l->source.cells + (uintptr_t)((l->begin + end) * t->p * bytes);
        if (lengths) lengths->from[own] = (uintptr_t)(t->extras->lengths + l->place.stack_row + l->begin + end);
    }
}

void tile_load(tile *t, idx first, idx end, bool with_cells)
{
    const ka_model *model = &t->job->model;
    idx n = t->n, p = t->p, count = end - first, skip = first == 0, moves = count - skip;
    t->first = first, t->count = count;
    if (with_cells) load_cells(t);
    plan_errands(t, with_cells);
    EACH (which, moves ? COEFFICIENTS : 0) {
        lane_stack *own = &t->stacks[which];
        if (own->stride && leads_on(which) && !flows(t, which))
            pull_stack(t, coefficient_of(model, which), own->stride, first + skip, 1, moves,
                       own->at + skip * own->stride);
    }
    if (t->extras->flow && moves) {
        pull_stack(t, &(ka_array){t->extras->lengths, 0, 1}, 1, first + skip, 1, moves, t->lengths);
        lane_move into = move_in(t, skip);
        flow_lanes(t->extras->flow, n, moves, t->lengths, (vec *)into.transition, with_cells ? (vec *)into.noise : NULL,
                   t->stacks[STATE_OFFSET].at + skip * t->stacks[STATE_OFFSET].stride, t->work);
    }
    if (model->state_input.data && moves) add_inputs(t, t->state_offset, STATE_OFFSET, STATE_INPUT, skip, 1);
    EACH (which, COEFFICIENTS) {
        lane_stack *own = &t->stacks[which];
        if (own->stride && !leads_on(which))
            pull_stack(t, coefficient_of(model, which), own->stride, first, 0, count, own->at);
    }
    if (model->obs_input.data) add_inputs(t, t->obs_offset, OBS_OFFSET, OBS_INPUT, 0, 0);
    EACH (i, t->least_noise.stride ? count : 0)
        find_least_noise(n, p, t->least_noise.at + i * p, sensor_in(t, i), NULL, t->work);
}

static void unload(const tile *t, double *result, idx size, const vec *rows)
{
    double *to[LANES];
    float *floats[LANES];
    EACH (own, LANES) {
        const lane *l = &t->lanes[own];
        idx at = (l->place.result_row + l->begin + t->first) * size;
        if (t->extras->single) floats[own] = t->first < l->steps ? (float *)result + at : NULL;
        else to[own] = t->first < l->steps ? result + at : NULL;
    }
    if (t->extras->single) push_floats(t->count * size, floats, 0, rows);
    else push_lanes(t->count * size, to, 0, rows);
}

void tile_unload(tile *t)
{
    const ka_results *out = &t->job->out;
    if (t->mean) unload(t, out->mean, t->n, t->mean);
    if (t->cov) unload(t, out->cov, t->n * t->n, t->cov);
    if (t->var) unload(t, out->var, t->n, t->var);
}
