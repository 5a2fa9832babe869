/* The Kalman filter in covariance form. Written once, and compiled for fixed and for general sizes. */
#ifndef KA_FAST_FORWARD_H
#define KA_FAST_FORWARD_H

#include "filter/fast/step.h"

/* next = A P A' + Q - K F K' */
INLINE void predict_cov(const fast_path *f, idx n, idx p, const fast_view *v, stage s)
{
    product explained = {n,      n, p, v->next, s.noise, transposed(v->cells), v->gain, .subtract = true, .lower = true,
                         f->gemm};
    if (is_sparse(f)) {
        sparse_multiply(&(product){.rows = n, .cols = n, .out = v->next}, &f->transition, v->cov);
        transpose(n, n, v->scratch, v->next);
        sparse_multiply(&explained, &f->transition, v->scratch);
    } else {
        MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v->scratch, .left = symmetric(v->cov), .right = s.map_t,
                 .gemm = f->gemm);
        MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v->next, .start = s.noise, .left = plain(s.map),
                 .right = v->scratch, .lower = true, .gemm = f->gemm);
        explained.start = v->next;
        multiply(explained);
    }
    mirror(n, v->next);
}

/* scaled = D⁻¹ Λ⁻¹ C P, the filter's gain; result = P - P C' F⁻¹ C P */
INLINE void filter_cov(const fast_path *f, idx n, idx p, const fast_view *v, bool covariance)
{
    EACH (j, p) {
        if (j) decorrelate_row(n, p, j, v, v->spread, v->spread);
        scale_row(n, row(v->scaled, j), v->precision[j], row(v->spread, j));
    }
    if (!covariance) return;
    MULTIPLY(.rows = n, .cols = n, .depth = p, .out = v->result, .start = v->cov, .left = transposed(v->spread),
             .right = v->scaled, .subtract = true, .lower = true, .gemm = f->gemm);
    mirror(n, v->result);
}

/* Whether the noise that reaches each cell stands clear of the rounding in the cell's variance. If it does not, seeing
 * the cell would leave a direction of P that is mostly rounding, though no variance need show it yet. */
bool cells_have_enough_noise(const fast_path *f, stage s);

/* Rounding errors are of the size of the largest variances so far, `high`, carried through the step. Each new variance
 * must stand clear of them. Nor may it grow so far above `low` that what was known is rounded away. */
INLINE bool keeps_digits(const fast_path *f, idx n, idx p, const fast_view *v, stage s, const double *y, bool constant,
                         bool filtered, bool *sized)
{
    if (!(constant && *sized)) propagate_rounding(n, n + p, v->size, s.noise_var, s.map_t, v->high);
    *sized = constant;
    const double limit = f->limit, *noise = constant ? f->cell_noise : s.noise_var + n;
    bool noisy = constant || f->independent;
    EACH (j, p) noisy &= noise[j] * limit > v->size[n + j];
    if (RARELY(!noisy) && (constant || !cells_have_enough_noise(f, s))) return false;
    EACH (j, p)
        if (RARELY(!isnan(y[j]) && !(AT(v->cells, j, n + j) * limit > v->size[n + j]))) return false;
    EACH (i, n) {
        double variance = larger(v->floor[i], AT(v->next, i, i));
        if (RARELY(!(variance * limit >= v->size[i] && variance < v->low[i] * limit))) return false;
    }
    if (filtered)
        EACH (i, n)
            if (RARELY(!(larger(v->floor[i], AT(v->result, i, i)) * limit >= v->high[i]))) return false;
    return true;
}

/* Returns whether `high` has risen. */
INLINE bool widen_range(idx n, const fast_view *v, mat cov)
{
    bool risen = false;
    /* Branches, which soon settle, keep the range off the recursion's critical path. */
    EACH (i, n) {
        double variance = larger(v->floor[i], AT(cov, i, i));
        if (RARELY(variance > v->high[i])) v->high[i] = variance, risen = true;
        if (RARELY(variance < v->low[i] && variance > 0)) v->low[i] = variance;
    }
    return risen;
}

/* Tabulate the mean's step under the present gain, by putting each unit vector of (a, y) through it. */
static NOINLINE void make_table(fast_path *f, const window *w)
{
    idx n = f->n, p = f->p;
    fast_view v = view(f);
    for (idx i = 0; i < n + p; i++) {
        double *joint = row(v.table, i), *y = v.vector;
        for (idx j = 0; j < n + p; j++) joint[j] = i < n ? AT(stage_in(w, 0, n, p).map_t, i, j) : 0;
        for (idx j = 0; j < p; j++) y[j] = i == n + j;
        for (idx j = 0; j < p; j++) {
            v.error[j] = y[j] - joint[n + j];
            for (idx k = 0; k < n + p; k++) joint[k] += v.error[j] * AT(v.gain, j, k);
        }
        for (idx j = 0; j < p; j++) joint[n + j] = v.error[j];
    }
    f->frozen_constant = 0;
    for (idx j = 0; j < p; j++) f->frozen_constant += LOG_2PI - log(v.precision[j]);
    f->frozen = f->tabled = true;
}

INLINE void record(idx n, idx p, const fast_view *v, const window *w, idx step, const double *error, const trace *out,
                   bool repeats)
{
    idx i = step - out->begin;
    if (out->mean) {
        if (out->filtered)
            MULTIPLY(.rows = 1, .cols = n, .depth = p, .out = one_row(v->vector), .start = one_row(v->mean),
                     .left = plain(one_row(error)), .right = v->scaled);
        if (out->filtered) copy_exactly(n, out->mean + i * n, v->vector);
        else copy_exactly(n, out->mean + i * n, v->mean);
    }
    if (out->cov && out->filtered) pack_symmetric(n, out->cov + i * n * n, v->result);
    else if (out->slots && repeats) out->slots[i] = out->slots[i - 1];
    else if (out->cov)
        pack_symmetric(n, out->cov + (out->slots ? out->slots[i] = (*out->slots_used)++ : i) * n * n, v->cov);
    if (RARELY(out->loglike)) {
        double sum = w->residual_deviance ? w->residual_deviance[step] : 0;
        EACH (j, p)
            if (v->precision[j] != 0) sum += LOG_2PI - log(v->precision[j]) + error[j] * error[j] * v->precision[j];
        out->loglike[i] = 0 - sum / 2;
    }
    if (RARELY(out->white))
        EACH (j, p) out->white[i * p + j] = v->precision[j] != 0 ? error[j] * sqrt(v->precision[j]) : NAN;
}

enum { MOST_FIXED_STATES = 8, MOST_FIXED_VECTORS = 12 / LANES + 1 };

/* start + Σ held[k] table[k], in the columns from j on, or in column j alone */
INLINE vec table_sum(idx n, vec start, const vec *held, mat table, idx j, bool alone)
{
    vec even = start, odd = splat(0);
    EACH (k, n) {
        vec terms = alone ? splat(AT(table, k, j)) : load(&AT(table, k, j));
        if (k % 2 == 0 || n < 3) even = add_mul(even, held[k], terms);
        else odd = k == 1 ? held[k] * terms : add_mul(odd, held[k], terms);
    }
    return n < 3 ? even : even + odd;
}

/* joint = intercept + (a, y) table. At fixed sizes `held` carries each entry of a from step to step in all lanes of a
 * register: a trip through memory would double the time. Up to two are sooner summed again than spread over the lanes. */
INLINE void apply_table(idx n, idx p, const fast_view *v, const double *intercept, const double *y, vec *held)
{
    mat joint = one_row(v->joint);
    MULTIPLY(.rows = 1, .cols = n + p, .depth = p, .out = joint, .start = one_row(intercept), .left = plain(one_row(y)),
             .right = from(v->table, n, 0));
    if (!FIXED_SIZES) {
        MULTIPLY(.rows = 1, .cols = n + p, .depth = n, .out = joint, .start = joint, .left = plain(one_row(v->mean)),
                 .right = v->table);
        return;
    }
    /* Clang would copy an array of the two through memory. */
    const bool again = LANES > 1 && n <= 2;
    vec sums[MOST_FIXED_VECTORS], first = splat(0), second = splat(0);
    if (again) first = table_sum(n, splat(joint.at[0]), held, v->table, 0, true);
    if (again && n == 2) second = table_sum(n, splat(joint.at[1]), held, v->table, 1, true);
    EACH_VECTOR (j, n + p)
        store(joint.at + j, sums[j / LANES] = table_sum(n, load(joint.at + j), held, v->table, j, false));
    EACH (k, n) held[k] = again ? (k ? second : first) : splat(LANE(sums[k / LANES], k % LANES));
}

/* Under a frozen gain a step is one product with the table. Returns the first step that is not regular. */
INLINE idx coast(const fast_path *f, idx n, idx p, const fast_view *v, const window *w, idx i, idx end, double *sum,
                 const trace *out)
{
    double total = *sum, constant = f->frozen_constant;
    const window rows = *w;
    const idx first = i;
    vec held[MOST_FIXED_STATES];
    if (FIXED_SIZES)
        EACH (k, n) held[k] = splat(v->mean[k]);
    for (; i < end && is_regular(&rows, i, p); i++) {
        apply_table(n, p, v, row(rows.intercept, i), rows.cells + i * p, held);
        const double *error = v->joint + n;
        double step = rows.residual_deviance ? constant + rows.residual_deviance[i] : constant;
        EACH (j, p) step += error[j] * error[j] * v->precision[j];
        total += step;
        if (out) record(n, p, v, w, i, error, out, i > first);
        copy_rows(1, n, one_row(v->mean), one_row(v->joint));
    }
    *sum = total;
    return i;
}

INLINE idx run_forward(fast_path *f, idx n, idx p, const window *w, idx i, idx end, deviance *so_far, const trace *to)
{
    fast_view parts = fast_view_of(f->work, n, p), *v = &parts;
    bool sized = false; /* `size` is still that of the constant stage */
    trace wanted = *to, *out = &wanted;
    wanted.begin = i;
    const bool records = out->mean || out->loglike || out->white;
    deviance total = *so_far;
    while (i < end) {
        if (f->tabled) {
            if (records) i = coast(f, n, p, v, w, i, end, &total.sum, out);
            else i = coast(f, n, p, v, w, i, end, &total.sum, NULL);
            if (i == end) break;
            f->frozen = f->tabled = false;
        }
        const double *y = w->cells + i * p;
        stage s = stage_in(w, slot_of(w, i), n, p);
        find_gain(f, n, p, v, s, y);
        predict_cov(f, n, p, v, s);
        if (out->filtered) filter_cov(f, n, p, v, out->cov != NULL);
        if (!keeps_digits(f, n, p, v, s, y, slot_of(w, i) == 0, out->filtered && out->cov, &sized)) break;
        if (RARELY(f->frozen || is_checkpoint(w, i))) {
            if (is_regular(w, i, p) && (f->frozen || has_settled(n, v->next, v->cov, v->floor))) {
                make_table(f, w);
                continue;
            }
            f->frozen = false;
        }
        innovate(f, n, p, v, s, v->mean, row(w->intercept, i), y);
        EACH (j, p)
            if (!isnan(y[j])) deviance_add(&total, AT(v->cells, j, n + j), v->error[j] * v->error[j] * v->precision[j]);
        if (w->residual_deviance) total.sum += w->residual_deviance[i];
        if (records) record(n, p, v, w, i, v->error, out, false);
        if (widen_range(n, v, v->next)) sized = false;
        copy_rows(1, n, one_row(v->mean), one_row(v->joint));
        advance(n, &parts.cov, &parts.next);
        i++;
    }
    put_back(n, view(f).cov, v->cov);
    *so_far = total;
    return i < end ? i : -1;
}

#endif
