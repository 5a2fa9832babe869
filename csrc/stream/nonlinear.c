#include "stream/nonlinear.h"

/* A variable that is NaN is not seen, so zeros will do. */
static void apply(idx n, idx q, ka_affine found, ka_affine to, idx stride)
{
    EACH (i, q) {
        const bool is_known = !isnan(found.offset[i]);
        EACH (j, n) to.matrix[i * n + j] = is_known ? found.matrix[i * n + j] : 0;
        if (!is_known) continue;
        to.offset[i] += found.offset[i];
        EACH (j, q) to.cov[i * stride + j] += found.cov[i * q + j];
    }
}

bool linearise_move(const ka_stream *s, record r, const double *filtered)
{
    lineariser *l = s->lineariser;
    engine *e = &s->machine->engine;
    if (!filtered && !(engine_import(e, r.state) && take(s, r, l->moments, false))) return false;
    const double *mean = filtered ? filtered : l->moments;
    const ka_code code = linearise(l, KA_MOVE_SIDE, mean, mean + l->n, r.inputs, NULL);
    if (code != KA_OK) return engine_fail(e, code, step_of_state(r.state));
    double *const *c = r.coefficients;
    apply(l->n, l->n, l->found[KA_MOVE_SIDE], (ka_affine){c[TRANSITION], c[STATE_OFFSET], c[PROCESS_COV]}, l->n);
    return true;
}

/* The careful path tells them by taking the row as a gap. */
const double *predicted_moments(const ka_stream *s, record r)
{
    machine *m = s->machine;
    if (is_fast_state(r.state)) return fast_state_in(r.state, m->shape.n).mean;
    EACH (j, m->shape.p) r.cells[j] = NAN;
    const bool is_found = take(s, r, s->lineariser->moments, false) && engine_import(&m->engine, r.state);
    copy_exactly(m->shape.p, r.cells, r.given);
    return is_found ? s->lineariser->moments : NULL;
}

void remember_row(const ka_stream *s, record r)
{
    lineariser *l = s->lineariser;
    copy_exactly(l->sizes[KA_ROW_SIDE] * l->n, l->earlier, r.coefficients[OBSERVATION]);
}

/* The fast path's watch looks ahead to what the cells will see, so even a step with no row needs some slopes. The last
 * ones will do. If there are none yet they are found, and a failure is no matter. */
bool linearise_row(const ka_stream *s, record r, bool has_row)
{
    lineariser *l = s->lineariser;
    const idx n = l->n, p = l->sizes[KA_ROW_SIDE];
    const ka_affine to = {r.coefficients[OBSERVATION], r.coefficients[OBS_OFFSET], r.coefficients[OBS_COV]};
    const bool is_function = l->model->maps[KA_ROW_SIDE].value.apply;
    bool is_needed = has_row && !l->skips_gaps;
    EACH (j, p) is_needed |= !isnan(r.cells[j]);
    if (!is_needed && !is_function) return true;
    if (!is_needed && !all_below(p * n, l->earlier, DBL_MIN, false))
        return copy_exactly(p * n, to.matrix, l->earlier), true;
    const double *mean = predicted_moments(s, r);
    if (!mean) return false;
    const ka_code code = is_function ? linearise(l, KA_ROW_SIDE, mean, mean + n, r.inputs, r.cells) : KA_OK;
    if (code == KA_BAD_FUNCTION && !is_needed) return true;
    if (code != KA_OK) return engine_fail(&s->machine->engine, code, step_of_state(r.state));
    if (is_function) apply(n, p, l->found[KA_ROW_SIDE], to, s->machine->shape.p);
    EACH (j, p) to.offset[j] += turns_towards(l, KA_ROW_SIDE, j, r.cells[j], to.matrix, to.offset[j], mean);
    return true;
}
