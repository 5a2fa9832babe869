/* One row of MINQUE's recursion, compiled for fixed and for general sizes. */
#ifndef KA_MINQUE_STEP_H
#define KA_MINQUE_STEP_H

#include "learning/minque/minque.h"

/* a ← A a + intercept, and P ← A P A' + Q at every order; the new row's noise is appended. */
INLINE void advance_jets(minque *v, idx n, idx m, idx moved)
{
    mat transition_t = {v->transition_t.at, padded(m)}, scratch = {v->scratch.at, padded(m)};
    ka_gemm *gemm = v->base.plan.gemm;
    for (idx j = 0; j < v->shape.orders; j++) {
        bool is_first = j < v->shape.firsts;
        mat cov = plane(v->cov, m, j), noise = plane(v->noise, m, is_first ? j : v->base.plan.count);
        if (is_first) {
            mat mean = one_row(v->data.mean + j * padded(m));
            MULTIPLY(.rows = 1, .cols = m, .depth = moved, .out = scratch, .start = j ? NOTHING : one_row(v->intercept),
                     .left = plain(mean), .right = transition_t);
            copy_rows(1, m, mean, scratch);
        }
        if (!FIXED_SIZES && v->is_sparse) {
            sparse_multiply(&(product){.rows = n, .cols = n, .out = v->turned}, &v->entries, cov);
            transpose(n, n, scratch, v->turned);
            sparse_multiply(&(product){n, n, 0, cov, noise, .lower = true}, &v->entries, scratch);
        } else {
            MULTIPLY(.rows = moved, .cols = m, .depth = moved, .out = scratch, .left = symmetric(cov),
                     .right = transition_t, .gemm = gemm);
            MULTIPLY(.rows = n, .cols = FIXED_SIZES ? m : n, .depth = moved, .out = cov, .start = noise,
                     .left = transposed(transition_t), .right = scratch, .lower = true, .gemm = gemm);
        }
        copy_rows(m - n, m, from(cov, n, 0), from(noise, n, 0));
        mirror(m, cov);
    }
}

/* P ← P - P c c'P / F, differentiated. With g = P c / F, order j loses g t' + t g' for t = P_j c - F_j g / 2, and a
 * second order also F (g_k g_l' + g_l g_k'). Returns false if F is not positive. */
INLINE bool condition_jets(minque *v, idx m, const double *observation, const double *own_noise)
{
    mat spread = {v->spread.at, padded(m)}, gain = {v->gain.at, padded(m)};
    double *F = v->variance, *half = v->scratch.at;
    for (idx j = 0; j < v->shape.orders; j++) {
        MULTIPLY(.rows = 1, .cols = m, .depth = m, .out = from(spread, j, 0), .left = plain(one_row(observation)),
                 .right = plane(v->cov, m, j));
        F[j] = dot(m, observation, row(spread, j)) + own_noise[j];
    }
    if (RARELY(!(F[0] > 0))) return false;
    double inverse = v->weight[0] = 1 / F[0];
    scale_row(m, gain.at, inverse, spread.at);
    EACH (i, m) add_scaled(m, row(plane(v->cov, m, 0), i), -spread.at[i], gain.at);
    for (idx j = 1; j < v->shape.orders; j++) {
        mat cov = plane(v->cov, m, j);
        EACH_VECTOR (k, m) store(half + k, sub_mul(load(&AT(spread, j, k)), splat(F[j] / 2), load(gain.at + k)));
        bool is_first = j < v->shape.firsts;
        if (is_first) {
            v->weight[j] = -F[j] * inverse * inverse;
            EACH_VECTOR (k, m)
                store(&AT(gain, j, k),
                      sub_mul(load(&AT(spread, j, k)), splat(F[j]), load(gain.at + k)) * splat(inverse));
        }
        const double *one = row(gain, v->shape.pairs[j].k), *other = row(gain, v->shape.pairs[j].l);
        EACH_VECTOR (k, m) {
            vec g = load(gain.at + k), t = load(half + k);
            vec a = load(one + k) * splat(F[0]), b = load(other + k) * splat(F[0]);
            if (is_first)
                EACH (i, m)
                    store(&AT(cov, i, k),
                          sub_mul(sub_mul(load(&AT(cov, i, k)), splat(gain.at[i]), t), splat(half[i]), g));
            else
                EACH (i, m) {
                    vec sum = sub_mul(sub_mul(load(&AT(cov, i, k)), splat(one[i]), b), splat(other[i]), a);
                    store(&AT(cov, i, k), sub_mul(sub_mul(sum, splat(gain.at[i]), t), splat(half[i]), g));
                }
        }
    }
    return true;
}

INLINE void add_to_sums(minque *v)
{
    const double *w = v->weight, *e = v->data.error;
    v->sums[0] += w[0] * e[0] * e[0];
    for (idx k = 1; k < v->shape.firsts; k++) v->sums[k] -= e[0] * (w[k] * e[0] + 2 * w[0] * e[k]);
}

INLINE ka_code run_minque(minque *v, idx n, idx m, idx moved, const series *s, idx t)
{
    const ka_model *model = s->model;
    double *y = v->base.cells;
    if (t == 0 || !v->loaded) minque_load(v, s, t);
    if (t) advance_jets(v, n, m, moved);
    if (t && v->opening.active) opening_advance(v);
    if (v->sandwich.truths) sandwich_advance(v, t);
    if (model->obs_offset.data || model->obs_input.data)
        add_known_terms(s, t, model->outputs, y, -1, &model->obs_offset, &model->obs_input);
    const idx cells = v->base.plan.table ? minque_whiten(v, s, t, y) : model->outputs;
    for (idx i = 0; i < cells; i++) {
        if (isnan(y[i])) continue;
        const double *observation = row(v->observation, i);
        if (!condition_jets(v, m, observation, row(v->own_noise, i)))
            return isnan(*v->variance) ? KA_OVERFLOW : KA_NO_VARIANCE;
        jet_subtract_log_curvature(v->shape, v->sums, v->variance, *v->weight);
        for (idx k = 1; k < v->shape.firsts; k++) v->gross[k] -= v->weight[k] * v->variance[k];
        deviance_scale(&v->log_det, *v->variance);
        v->count++;
        *v->data.error = y[i];
        carry_means(v, m, observation, (linear){1, 1, padded(m), v->data.mean, v->data.error, NULL});
        if (v->opening.active) opening_absorb(v, observation), opening_carry(v, v->data);
        add_to_sums(v);
        if (v->sandwich.truths) sandwich_cell(v, i);
    }
    if (v->opening.active && opening_substitute(v, NULL)) {
        opening_fold_means(v, v->data);
        if (v->sandwich.truths) sandwich_fold(v);
        opening_fold(v, v->cov, v->sums, &v->log_det);
        v->opening.active = false;
    }
    if (model->state_offset.data || model->state_input.data) {
        clear_rows(1, m, one_row(v->intercept));
        add_known_terms(s, t, n, v->intercept, 1, &model->state_offset, &model->state_input);
    }
    return isfinite(v->sums[0] + v->sums[v->shape.orders - 1]) ? KA_OK : KA_OVERFLOW;
}

#endif
