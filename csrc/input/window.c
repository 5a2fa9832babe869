#include "input/window.h"

enum { MOST_STEPS = 256, STAGE_DOUBLES = 4096, CELL_DOUBLES = 2048, PREFETCHED_DOUBLES = 512, MOST_WORK = 1 << 25 };

void window_open(window *w, arena *a, const ka_model *model, idx steps, bool projects)
{
    idx n = model->states, p = projects ? n : model->outputs, m = n + p;
    *w = (window){.n = n, .p = p, .projects = projects, .source.index = -1};
    w->cells_vary = model->observation.per_step || model->obs_cov.per_step;
    w->noise_varies =
        model->process_cov.per_step || model->cross_cov.per_step || (model->obs_cov.per_step && !projects);
    w->varies = varies_in_time(model);
    bool slotted = w->varies || projects;
    /* It should stay in the first cache, and not keep Ctrl-C waiting. */
    idx capacity = least(least(MOST_STEPS, CELL_DOUBLES / p), MOST_WORK / (m * m * m));
    if (slotted) capacity = least(capacity, STAGE_DOUBLES / stage_size(n, p));
    w->capacity = capacity = most(1, least(capacity, steps));

    w->cells = take_doubles(a, padded(capacity * p));
    bool intercept_varies = model->state_offset.per_step || model->state_input.data;
    w->intercept = take_matrix(a, intercept_varies ? capacity : 1, m);
    if (!intercept_varies) w->intercept.stride = 0;
    w->stages = take_doubles(a, (slotted ? capacity + 1 : 1) * stage_size(n, p));
    if (slotted) w->slots = arena_take(a, capacity, sizeof *w->slots);
    if (projects) {
        w->residual_deviance = take_doubles(a, capacity);
        w->raw = take_doubles(a, padded(model->outputs));
        projection_open(&w->complete, a, n, model->outputs, model->independent);
        projection_open(&w->gappy, a, n, model->outputs, model->independent);
    }
}

INLINE void scatter_rows(double *out, idx size, weights in, idx step, idx cols, idx given, idx count)
{
    EACH (t, given)
        EACH (j, cols) out[t * size + j] = in.at[t * step + j * in.per_col];
    for (idx t = given; t < count; t++)
        EACH (j, cols) out[t * size + j] = 0;
}

/* Copy `count` (rows, cols) matrices, which lie `step` apart, into as many stages. The first `given` are not zero. */
INLINE void scatter(const window *w, mat out, weights in, idx step, idx rows, idx cols, idx given, idx count)
{
    if (count == 1 && given) { /* a stream's */
        EACH (i, rows)
            EACH (j, cols) AT(out, i, j) = in.at[i * in.per_row + j * in.per_col];
        return;
    }
    idx size = stage_size(w->n, w->p);
    EACH (i, rows) {
        weights own = {in.at ? in.at + i * in.per_row : NULL, 0, in.per_col, false};
        switch (cols) {
        case 1: scatter_rows(row(out, i), size, own, step, 1, given, count); break;
        case 2: scatter_rows(row(out, i), size, own, step, 2, given, count); break;
        case 3: scatter_rows(row(out, i), size, own, step, 3, given, count); break;
        case 4: scatter_rows(row(out, i), size, own, step, 4, given, count); break;
        default: scatter_rows(row(out, i), size, own, step, cols, given, count);
        }
    }
}

/* Fill `count` slots, from step t on, with the matrices that vary in time, or else with those that do not. */
static void fill_stages(window *w, idx slot, idx count, idx t, bool varying)
{
    const ka_model *model = w->source.model;
    idx n = w->n, p = w->p, size = stage_size(n, p);
    stage s = stage_in(w, slot, n, p);
    const struct {
        const ka_array *stack;
        idx rows, cols;
        mat as_is, turned;
    } parts[] = {
        {&model->transition, n, n, s.map, s.map_t},
        {&model->process_cov, n, n, s.noise, NOTHING},
        {&model->observation, p, n, from(s.map, n, 0), from(s.map_t, 0, n)},
        {&model->obs_cov, p, p, from(s.noise, n, n), NOTHING},
        {&model->cross_cov, n, p, from(s.noise, 0, n), from(s.noise, n, 0)},
    };
    EACH (k, w->projects ? 2 : 5) {
        const ka_array *stack = parts[k].stack;
        if (!stack->data || (stack->per_step != 0) != varying) continue;
        idx rows = parts[k].rows, cols = parts[k].cols, given = varying ? most(0, least(count, stack->end - t)) : count;
        mat in = {(double *)entry(&w->source, stack, t), cols};
        scatter(w, parts[k].as_is, plain(in), stack->per_step, rows, cols, given, count);
        if (parts[k].turned.at) scatter(w, parts[k].turned, transposed(in), stack->per_step, cols, rows, given, count);
    }
    if (w->projects && !varying)
        EACH (i, count)
            EACH (j, p) (&AT(s.noise, n + j, n + j))[i * size] = 1;
    if (!varying || w->noise_varies)
        scatter(w, one_row(s.noise_var), (weights){s.noise.at, 0, s.noise.stride + 1, false}, size, 1, n + p, count,
                count);
}

/* Fetch the matrices of the window that starts at step t, if there is one. The processor's own guesses come too late
 * for runs this short. It must be inline: GCC drops a call that does nothing but prefetch. */
INLINE void prefetch_stages(const window *w, idx t)
{
    const ka_model *m = w->source.model;
    const ka_array *stacks[] = {&m->transition, &m->process_cov, &m->observation, &m->obs_cov};
    EACH (k, w->projects ? 2 : 4) {
        const ka_array *stack = stacks[k];
        if (!stack->per_step || t < stack->first || t + w->count > stack->end) continue;
        const double *at = entry(&w->source, stack, t);
        for (idx i = 0; i < least(w->count * stack->per_step, PREFETCHED_DOUBLES); i += 8) PREFETCH(at + i);
    }
}

static void fill_projected(window *w, idx slot, const projection *pr)
{
    stage s = stage_in(w, slot, w->n, w->p);
    EACH (i, w->n)
        EACH (j, w->n) AT(s.map, w->n + i, j) = AT(s.map_t, j, w->n + i) = AT(pr->observation, i, j);
}

static void make_projection(window *w, projection *pr, idx t)
{
    const series *s = &w->source;
    projection_make(pr, entry(s, &s->model->observation, t), entry(s, &s->model->obs_cov, t), w->raw);
}

bool window_begin(window *w, series source)
{
    const ka_model *m = source.model;
    bool changed = w->source.index < 0 || m->transition.per_series || m->observation.per_series ||
                   m->process_cov.per_series || m->obs_cov.per_series || m->cross_cov.per_series;
    w->source = source;
    w->count = 0;
    if (!w->intercept.stride) {
        clear_rows(1, w->n, w->intercept);
        add_known_terms(&source, 0, w->n, w->intercept.at, 1, &m->state_offset, &m->state_input);
    }
    if (!changed) return false;
    fill_stages(w, 0, w->filled = 1, 0, false);
    if (w->projects && !w->cells_vary) {
        EACH (j, m->outputs) w->raw[j] = 0, w->gappy.seen[j] = false;
        make_projection(w, &w->complete, 0);
        fill_projected(w, 0, &w->complete);
    }
    return true;
}

/* out (count, outputs) = y - d - D u. Returns the first step with an infinite cell, or -1. */
static idx read_cells(const series *s, double *out, idx first, idx count)
{
    const ka_model *model = s->model;
    const ka_data *data = s->data;
    idx p = model->outputs, total = count * p, size = sizeof(double);
    bool contiguous = !data->single && data->per_step == p * size && (p == 1 || data->per_cell == size);
    if (contiguous && first + count <= s->end) {
        unpack(1, total, one_row(out), (const double *)row_of(s, first)); /* whole vectors, which a load can follow */
        if (first + 2 * count <= s->end)
            for (idx k = 0; k < total; k += 8) PREFETCH((const double *)row_of(s, first + count) + k);
    } else {
        EACH (i, count)
            EACH (j, p) out[i * p + j] = datum(s, first + i, j);
    }
    vec infinite = splat(0);
    EACH_VECTOR (k, total) infinite = pick(magnitude(load(out + k)) > splat(DBL_MAX), splat(1), infinite);
    if (sum_lanes(infinite) != 0)
        EACH (k, total)
            if (isinf(out[k])) return first + k / p;
    const double *offset = entry(s, &model->obs_offset, first);
    if (model->obs_input.data || model->obs_offset.per_step) {
        EACH (i, count) add_known_terms(s, first + i, p, out + i * p, -1, &model->obs_offset, &model->obs_input);
    } else if (offset) {
        EACH (j, p)
            EACH (i, count) out[i * p + j] -= offset[j];
    }
    return -1;
}

static const projection *project_row(window *w, idx i)
{
    vec gaps = splat(0);
    idx outputs = w->source.model->outputs;
    EACH_VECTOR (j, outputs) gaps += pick(load(w->raw + j) == load(w->raw + j), splat(0), splat(1));
    idx missing = (idx)sum_lanes(gaps);
    double *cells = w->cells + i * w->p;
    w->slots[i] = w->varies || (missing && missing < outputs) ? (int32_t)i + 1 : 0;
    if (missing == outputs) {
        EACH (j, w->p) cells[j] = NAN;
        w->residual_deviance[i] = 0;
        return NULL;
    }
    projection *pr = missing ? &w->gappy : &w->complete;
    if (w->cells_vary || (missing && !projection_fits(pr, w->raw))) make_projection(w, pr, w->first + i);
    if (w->slots[i]) fill_projected(w, w->slots[i], pr);
    w->residual_deviance[i] = project(pr, cells, w->raw);
    return pr;
}

const projection *window_project_again(window *w, idx t)
{
    read_cells(&w->source, w->raw, t, 1);
    return project_row(w, t - w->first);
}

idx window_load(window *w, idx first, idx count)
{
    const series *s = &w->source;
    idx next = first < w->first ? first - count : first + count;
    w->first = first;
    w->count = count;
    if (w->intercept.stride) {
        clear_rows(count, w->n, w->intercept);
        EACH (i, count)
            add_known_terms(s, first + i, w->n, row(w->intercept, i), 1, &s->model->state_offset,
                            &s->model->state_input);
    }
    if (w->slots && w->filled <= count) {
        fill_stages(w, w->filled, count + 1 - w->filled, 0, false);
        w->filled = count + 1;
    }
    if (w->varies) {
        fill_stages(w, 1, count, first, true);
        prefetch_stages(w, next);
        EACH (i, count) w->slots[i] = (int32_t)i + 1;
    }
    if (!w->projects) return read_cells(s, w->cells, first, count);
    EACH (i, count) {
        if (read_cells(s, w->raw, first + i, 1) >= 0) return first + i;
        project_row(w, i);
    }
    return -1;
}
