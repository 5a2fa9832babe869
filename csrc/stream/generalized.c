#include "stream/generalized.h"

#include "input/pseudo.h"
#include "stream/nonlinear.h"

enum { MOST_STEPS = 100 };

/* Returns whether that of every seen cell is known. */
static bool find_signal(const machine *m, record r, const double *y, const double *state, double *signal)
{
    const idx n = m->shape.n, k = m->shape.k;
    const double *C = r.coefficients[OBSERVATION];
    bool is_known = true;
    EACH (j, m->shape.p) {
        signal[j] = r.coefficients[OBS_OFFSET][j] + dot(k, r.coefficients[OBS_INPUT] + j * k, r.inputs);
        EACH (i, n) signal[j] += C[j * n + i] != 0 ? C[j * n + i] * state[i] : 0;
        is_known &= isnan(y[j]) || !isnan(signal[j]);
    }
    return is_known;
}

bool approximate_row(const ka_stream *s, record r, idx index)
{
    machine *m = s->machine;
    engine *e = &m->engine;
    lineariser *l = s->lineariser;
    const idx p = s->model.outputs, t = step_of_state(r.state);
    if (m->shape.p != p) return engine_fail(e, KA_BAD_COEFFICIENT, t);
    double *y = l->pseudo, *sizes = y + p, *signal = sizes + p, *smoothed = signal + p;
    const double *shapes = l->model->shapes + (l->first_series + index) * l->model->shapes_per_series;
    const ka_pseudo c = {
        l->model->law,          p, p, true, y, sizes, shapes, signal, smoothed + p, r.cells, smoothed + 2 * p,
        r.coefficients[OBS_COV]};
    EACH (j, p) {
        y[j] = r.given[j], sizes[j] = c.covs[j * p + j];
        if (!isnan(y[j]) && !is_possible(c.law, y[j], sizes[j])) return engine_fail(e, KA_IMPOSSIBLE_CELL, t);
        EACH (i, p)
            if (i != j && c.covs[j * p + i] != 0) return engine_fail(e, KA_BAD_COEFFICIENT, t);
    }
    const double *mean = predicted_moments(s, r);
    if (!mean) return false;
    /* Under a flat state each cell's own mode is all that there is to go by. */
    const bool is_known = find_signal(m, r, y, mean, signal);
    EACH (j, is_known ? 0 : p) signal[j] = NAN;
    pseudo_begin(&c, true);
    for (idx steps = 0; is_known && steps < MOST_STEPS; steps++) {
        if (!take(s, r, l->moments, false) || !engine_import(e, r.state)) return false;
        find_signal(m, r, y, l->moments, smoothed);
        if (pseudo_step(&c, smoothed, true, c.law == KA_STUDENT ? 1e-7 : 1e-5) != KA_MOVING) break;
    }
    copy_exactly(p, r.given, r.cells);
    e->now.total.sum -= 2 * pseudo_correction(&c);
    engine_export(e, r.state);
    return true;
}
