#include "filter/increments/invariant.h"

#define MOST_ROUGHNESS 1e3

/* The weights that are the same wherever they are read go in the readout, and the others are marked. */
static bool find_weights(invariant_model *m, const series *s, idx rows, idx read_from, idx steps, bool *varies)
{
    const ka_array *stack = &s->model->observation;
    idx n = m->n;
    EACH (j, s->model->outputs) {
        const double *first = stack->per_step ? NULL : entry(s, stack, 0);
        for (idx t = 0; stack->per_step && t < steps; t++) {
            if (t < read_from && (t >= rows || isnan(datum(s, t, j)))) continue;
            const double *C = entry(s, stack, t);
            if (!C) return false;
            first = first ? first : C;
            for (idx k = 0; k < n; k += LANES) {
                idx count = least(LANES, n - k);
                mask differs = load_some(C + j * n + k, count) != load_some(first + j * n + k, count);
                for (uint32_t rest = (uint32_t)lane_bits(differs); rest; rest &= rest - 1)
                    varies[k + lowest_bit(rest)] = true;
            }
        }
        if (first) unpack(1, n, from(m->readout, j, 0), first + j * n);
    }
    return true;
}

static bool never_moves(const series *s, idx k)
{
    const ka_model *model = s->model;
    const double *A = entry(s, &model->transition, 0), *Q = entry(s, &model->process_cov, 0);
    idx n = model->states;
    bool still = !model->state_offset.data && !model->state_input.data && (!Q || Q[k * n + k] == 0);
    EACH (i, n) still &= A[k * n + i] == (i == k) && A[i * n + k] == (i == k);
    return still;
}

void apply_prior_cov(const invariant_model *m, double *out, const double *x)
{
    idx n = m->n, first = 0, end = n;
    while (first < n && m->is_flat[first]) first++;
    while (end > first && m->is_flat[end - 1]) end--;
    EACH (i, n) out[i] = m->is_flat[i] || !m->prior_cov ? 0 : dot(end - first, m->prior_cov + i * n + first, x + first);
}

/* Whether Π = A Π A' + Q among the states that are not flat, and those owe nothing to the others. One vector with no
 * pattern tests all entries at once. */
static bool is_stationary(invariant_model *m, arena *a, mat map)
{
    idx n = m->n;
    mat v = take_guarded(a, 5, n + m->p);
    if (a->failed) return false;
    double *probe = row(v, 0), *kept = row(v, 1), *noise = row(v, 2), *work = row(v, 3), *moved = row(v, 4), worst = 0;
    EACH (i, n) {
        if (m->is_flat[i]) continue;
        EACH (k, m->d)
            if (AT(map, i, m->flats[k]) != 0) return false;
        double variance = m->prior_cov ? m->prior_cov[i * n + i] : 0,
               turn = fmod((double)(i * i + 1) * 0.6180339887498949, 1);
        if (variance < AT(m->joint_noise, i, i) * (1 - 1e-12)) return false;
        probe[i] = (turn < 0.5 ? turn - 1 : turn) / (variance > 0 ? sqrt(variance) : 1);
    }
    apply_prior_cov(m, kept, probe);
    striped_apply(&m->noise, 1, one_row(noise), one_row(probe));
    striped_apply(&m->map_t, 1, one_row(moved), one_row(probe));
    apply_prior_cov(m, work, moved);
    striped_apply(&m->map, 1, one_row(moved), one_row(work));
    EACH (i, n) {
        double error = m->is_flat[i] ? 0 : fabs(moved[i] + noise[i] - kept[i]);
        if (error != 0) worst = larger(m->prior_cov ? error / sqrt(m->prior_cov[i * n + i]) : INFINITY, worst);
    }
    m->roughness = larger(1, worst / (4 * DBL_EPSILON * sqrt((double)n)));
    return m->roughness <= MOST_ROUGHNESS;
}

static void fill_matrices(const invariant_model *m, const series *s, mat map)
{
    const ka_model *model = s->model;
    const double *Q = entry(s, &model->process_cov, 0), *R = entry(s, &model->obs_cov, 0),
                 *S = entry(s, &model->cross_cov, 0);
    idx n = m->n, all = model->outputs;
    unpack(n, n, map, entry(s, &model->transition, 0));
    if (Q) unpack(n, n, m->joint_noise, Q);
    EACH (j, m->p) {
        copy_rows(1, n, from(map, n + j, 0), from(m->readout, m->outputs[j], 0));
        EACH (i, S ? n : 0) AT(m->joint_noise, i, n + j) = AT(m->joint_noise, n + j, i) = S[i * all + m->outputs[j]];
        EACH (k, R ? m->p : 0) AT(m->joint_noise, n + j, n + k) = R[m->outputs[j] * all + m->outputs[k]];
    }
}

ka_reason invariant_open(invariant_model *m, arena *a, const series *s, const bool *seen, idx rows, idx read_from,
                         idx steps)
{
    const ka_model *model = s->model;
    idx n = model->states, all = model->outputs;
    *m = (invariant_model){n, .flat_scale = entry(s, &model->prior_flat, 0),
                           .prior_cov = entry(s, &model->prior_cov, 0)};
    m->outputs = arena_take(a, all + 2 * n, sizeof(idx));
    m->is_flat = arena_take(a, 2 * n, sizeof(bool));
    m->readout = take_matrix(a, all, n);
    if (a->failed) return KA_TOO_LONG;
    m->flats = m->outputs + all, m->regressors = m->flats + n;
    bool *varies = m->is_flat + n;
    if (!find_weights(m, s, rows, read_from, steps, varies)) return KA_VARYING;
    EACH (j, all)
        if (seen[j]) m->outputs[m->p++] = j;
    EACH (k, n) {
        m->is_flat[k] = m->flat_scale && m->flat_scale[k] != 0;
        if (varies[k] && !(m->is_flat[k] && never_moves(s, k))) return KA_VARYING;
        if (varies[k]) m->regressors[m->regressor_count++] = k;
        else if (m->is_flat[k]) m->flats[m->d++] = k;
        EACH (j, varies[k] ? all : 0) AT(m->readout, j, k) = 0;
    }
    if (4 * m->p > n) return KA_MANY_OUTPUTS;
    idx both = n + m->p;
    mat map = take_matrix(a, padded(both), n);
    m->joint_noise = take_square(a, both);
    if (a->failed) return KA_TOO_LONG;
    fill_matrices(m, s, map);
    m->map = striped_from(a, both, n, map, false), m->map_t = striped_from(a, both, n, map, true);
    m->noise = striped_from(a, both, both, m->joint_noise, true);
    return !a->failed && is_stationary(m, a, map) ? KA_NO_REASON : a->failed ? KA_TOO_LONG : KA_OTHER_PRIOR;
}
