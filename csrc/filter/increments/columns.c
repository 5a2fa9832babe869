#include "filter/increments/columns.h"

/* Of a column's length, what the others must leave. */
#define LEAST_SHARE 1e-6

static bool read_cells(columns *c, double *known)
{
    const invariant_model *m = c->gains->opening->model;
    const series *s = c->source;
    const ka_model *model = s->model;
    const bool has_offsets = model->obs_offset.data || model->obs_input.data;
    idx p = m->p, dummy = c->unknowns + m->regressor_count;
    double *cells = column_at(c, 0).cells;
    EACH (t, c->rows) {
        EACH (j, has_offsets ? model->outputs : 0) known[j] = 0;
        if (has_offsets) add_known_terms(s, t, model->outputs, known, 1, &model->obs_offset, &model->obs_input);
        const double *C = m->regressor_count ? entry(s, &model->observation, t) : NULL;
        EACH (j, p) {
            double y = cells[t * p + j] = datum(s, t, m->outputs[j]) - known[m->outputs[j]];
            if (RARELY(isinf(y) || (isnan(y) && !isnan(datum(s, t, m->outputs[j]))))) return false;
            if (RARELY(isnan(y))) c->starts[dummy] = t, column_at(c, dummy++).cells[t * p + j] = 1;
            else c->largest_cell = larger(c->largest_cell, fabs(y));
            EACH (k, isnan(y) ? 0 : m->regressor_count)
                column_at(c, c->unknowns + k).cells[t * p + j] = -C[m->outputs[j] * m->n + m->regressors[k]];
        }
    }
    /* A neighbour's value leaves the dummy little to cancel. */
    for (idx i = p; dummy > c->unknowns && i < c->rows * p; i++) cells[i] = isnan(cells[i]) ? cells[i - p] : cells[i];
    for (idx i = (c->rows - 1) * p - 1; dummy > c->unknowns && i >= 0; i--)
        cells[i] = isnan(cells[i]) ? cells[i + p] : cells[i];
    EACH (i, dummy > c->unknowns ? c->rows * p : 0) cells[i] = isnan(cells[i]) ? 0 : cells[i];
    return true;
}

bool columns_open(columns *c, arena *a, gains *g, const series *s, idx rows, idx gaps, bool with_impulses)
{
    const invariant_model *m = g->opening->model;
    idx n = m->n, p = m->p, impulses = with_impulses ? p : 0, lasts = 1 + impulses + m->regressor_count + gaps;
    *c = (columns){s, g, rows, 1, 1 + impulses, lasts, lasts + impulses};
    c->starts = arena_take(a, c->count, sizeof(idx));
    c->all = take_guarded(a, c->count, padded(n) + padded(m->regressor_count) + 2 * padded(rows * p));
    idx width = n + most(p, g->opening->surplus);
    c->means = take_guarded(a, c->count, width), c->joints = take_guarded(a, c->count + 1, width);
    double *known = take_doubles(a, s->model->outputs);
    if (a->failed) return false;
    c->total = (deviance){g->opening->deviance + LOG_2PI * (double)(rows * p - gaps), 1};
    EACH (k, m->regressor_count) column_at(c, c->unknowns + k).coefficients[k] = m->flat_scale[m->regressors[k]];
    EACH (j, impulses) {
        column_at(c, c->firsts + j).cells[j] = column_at(c, c->lasts + j).cells[(rows - 1) * p + j] = 1;
        c->starts[c->lasts + j] = rows - 1;
    }
    if (!read_cells(c, known)) return false;
    EACH (k, m->regressor_count) {
        column own = column_at(c, c->unknowns + k);
        scale_row(rows * p, own.cells, own.coefficients[k], own.cells);
    }
    return true;
}

static forcing forcing_of(const columns *c, idx i, mat adjoints)
{
    const ka_model *model = c->source->model;
    return (forcing){i == 0 && (model->state_offset.data || model->state_input.data) ? c->source : NULL, adjoints};
}

static void add_prior_mean(const columns *c, double *x)
{
    const invariant_model *m = c->gains->opening->model;
    const double *mean = entry(c->source, &c->source->model->prior_mean, 0);
    EACH (i, mean ? m->n : 0) x[i] += m->is_flat[i] ? 0 : mean[i];
}

void columns_begin(columns *c)
{
    const opening *o = c->gains->opening;
    add_prior_mean(c, c->means.at);
    for (idx i = 0; i < c->count && c->starts[i] < o->steps; i++) {
        column own = column_at(c, i);
        opening_forward(o, row(c->means, i), own.cells, forcing_of(c, i, NOTHING), own.white, NOTHING);
    }
}

void columns_step(columns *c, idx t)
{
    const opening *o = c->gains->opening;
    idx n = o->model->n, p = o->model->p, active = 1;
    mat roots = roots_at(c->gains, t), joints = c->joints;
    forcing f = forcing_of(c, 0, NOTHING);
    while (active < c->count && c->starts[active] <= t) active++;
    striped_apply(&o->model->map, active, joints, c->means);
    if (f.source) add_forcing(o, f, t, joints.at);
    EACH (i, active)
        take_cells(n, p, roots, row(joints, i), column_at(c, i).cells + t * p, column_at(c, i).white + t * p);
    EACH (j, p) deviance_scale(&c->total, AT(roots, j, n + j) * AT(roots, j, n + j));
    if (t % STEPS_BETWEEN_FLUSHES == 0) flush_tiny(active, n, joints);
    c->joints = c->means, c->means = joints;
}

/* Make the columns from `first` up to `end` orthonormal, by modified Gram-Schmidt. The unknowns are taken out of the
 * data. */
static bool orthonormalise(columns *c, idx first, idx end, bool are_unknowns, double *sizes)
{
    const invariant_model *m = c->gains->opening->model;
    idx length = c->rows * m->p;
    mat roots = roots_at(c->gains, c->rows - 1);
    for (idx i = first; i < end; i++) { /* of the terms that made its errors */
        column own = column_at(c, i);
        sizes[i] = dot(length, own.white, own.white);
        double squares = 0;
        EACH (j, m->p) {
            double own_squares = 0;
            EACH (t, c->rows) own_squares += own.cells[t * m->p + j] * own.cells[t * m->p + j];
            squares += own_squares / (AT(roots, j, m->n + j) * AT(roots, j, m->n + j));
        }
        sizes[i] = sqrt(larger(sizes[i], squares));
    }
    for (idx i = first; i < end; i++) {
        column own = column_at(c, i);
        double norm = sqrt(dot(length, own.white, own.white));
        if (!(norm > LEAST_SHARE * sizes[i] && norm > 1e-100)) return false;
        scale_row(c->all.stride, own.state, 1 / norm, own.state);
        if (are_unknowns) c->total.sum += 2 * log(norm);
        for (idx k = i + 1; k < end + are_unknowns; k++) {
            column other = column_at(c, k < end ? k : 0);
            add_scaled(c->all.stride, other.state, -dot(length, own.white, other.white), own.state);
        }
    }
    return true;
}

bool columns_finish(columns *c)
{
    const invariant_model *m = c->gains->opening->model;
    double *sizes = c->joints.at;
    EACH (i, c->count) copy_exactly(m->n, column_at(c, i).state, row(c->means, i));
    bool sound = orthonormalise(c, c->firsts, c->unknowns, false, sizes) &&
                 orthonormalise(c, c->unknowns, c->lasts, true, sizes) &&
                 orthonormalise(c, c->lasts, c->count, false, sizes);
    c->total.sum += dot(c->rows * m->p, column_at(c, 0).white, column_at(c, 0).white);
    return sound && isfinite(c->total.sum) && all_below(m->n, column_at(c, 0).state, 1e300, false);
}

/* r = A' r + C' u */
static void pass_backward(const columns *c, column own, mat adjoints, double *first)
{
    const opening *o = c->gains->opening;
    idx n = o->model->n, p = o->model->p;
    clear_rows(1, n + p, from(adjoints, c->rows - 1, 0));
    for (idx t = c->rows - 1; t >= o->steps; t--) {
        double *rho = row(adjoints, t);
        take_cells_back(n, p, roots_at(c->gains, t), rho, own.white + t * p);
        if (t % STEPS_BETWEEN_FLUSHES == 0) flush_tiny(1, n + p, one_row(rho));
        striped_apply(&o->model->map_t, 1, one_row(t > o->steps ? row(adjoints, t - 1) : first), one_row(rho));
    }
    opening_backward(o, first, own.white, adjoints);
}

/* x[t+1] = A x[t] + w[t] (Koopman). Unit roots would let its rounding grow, so the gains hold it to the cells. */
double smooth_column(const columns *c, idx i, mat adjoints, mat states, double *first)
{
    const opening *o = c->gains->opening;
    const invariant_model *m = o->model;
    column own = column_at(c, i);
    forcing f = forcing_of(c, i, adjoints);
    double *x = row(states, o->steps), *errors = c->joints.at;
    pass_backward(c, own, adjoints, first);
    EACH (k, m->regressor_count) first[m->regressors[k]] = 0;
    apply_prior_cov(m, x, first);
    if (i == 0) add_prior_mean(c, x);
    opening_forward(o, x, own.cells, f, errors, states);
    double squares = dot(o->surplus, errors, errors);
    for (idx t = o->steps; t < c->rows; t++) {
        double *joint = row(states, t + 1);
        striped_apply(&m->map, 1, one_row(joint), from(states, t, 0));
        add_forcing(o, f, t, joint);
        take_cells(m->n, m->p, roots_at(c->gains, t), joint, own.cells + t * m->p, errors);
        squares += dot(m->p, errors, errors);
        if (t % STEPS_BETWEEN_FLUSHES == 0) flush_tiny(1, m->n, one_row(joint));
    }
    return sqrt(squares);
}
