/* The Kalman filter in covariance form. Written once, and compiled for fixed and for general sizes. */
#ifndef KA_FAST_FORWARD_H
#define KA_FAST_FORWARD_H

#include "fast/step.h"

/* next = A P A' + Q - K F K' */
INLINE void predict_cov(const fast_path *f, idx n, idx p, const fast_view *v, stage s)
{
    if (is_sparse(f)) {
        sparse_multiply(n, n, v->next, NOTHING, &f->transition, v->cov);
        transpose(n, n, v->scratch, v->next);
        sparse_multiply(n, n, v->next, s.noise, &f->transition, v->scratch);
    } else {
        MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v->scratch, .left = symmetric(v->cov), .right = s.across,
                 .gemm = f->gemm);
        MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v->next, .start = s.noise, .left = plain(s.map),
                 .right = v->scratch, .lower = true, .gemm = f->gemm);
    }
    MULTIPLY(.rows = n, .cols = n, .depth = p, .out = v->next, .start = v->next, .left = transposed(v->cells),
             .right = v->gain, .subtract = true, .lower = true, .gemm = f->gemm);
    mirror(n, v->next);
}

/* scaled = D⁻¹ Λ⁻¹ C P, the filter's gain; result = P - P C' F⁻¹ C P */
INLINE void filter_cov(const fast_path *f, idx n, idx p, const fast_view *v, bool covariance)
{
    EACH (j, p) {
        if (j) decorrelate_row(n, j, n, v, v->spread, v->spread);
        scale_row(n, row(v->scaled, j), v->precision[j], row(v->spread, j));
    }
    if (!covariance) return;
    MULTIPLY(.rows = n, .cols = n, .depth = p, .out = v->result, .start = v->cov, .left = transposed(v->spread),
             .right = v->scaled, .subtract = true, .lower = true, .gemm = f->gemm);
    mirror(n, v->result);
}

/* Rounding errors are of the size of the largest variances so far, `high`, carried through the step. Each new variance
 * must stand clear of them. Nor may it grow so far above `low` that what was known is rounded away. */
INLINE bool keeps_digits(const fast_path *f, idx n, idx p, const fast_view *v, stage s, const double *y, bool filtered)
{
    propagate_rounding(n, n + p, v->size, s.noise_var, s.across, v->high);
    const double limit = f->limit;
    EACH (j, p)
        if (RARELY(!isnan(y[j]) && !(AT(v->cells, j, n + j) * limit > v->size[n + j]))) return false;
    EACH (i, n) {
        double variance = larger(v->floor[i], AT(v->next, i, i));
        if (RARELY(!(variance * limit >= v->size[i] && variance < v->low[i] * limit))) return false;
    }
    if (filtered) EACH (i, n)
        if (RARELY(!(larger(v->floor[i], AT(v->result, i, i)) * limit >= v->high[i]))) return false;
    return true;
}

INLINE void widen_range(idx n, const fast_view *v, mat cov)
{
    /* Branches, which soon settle, keep the range off the recursion's critical path. */
    EACH (i, n) {
        double variance = larger(v->floor[i], AT(cov, i, i));
        if (RARELY(variance > v->high[i])) v->high[i] = variance;
        if (RARELY(variance < v->low[i] && variance > 0)) v->low[i] = variance;
    }
}

/* Tabulate the mean's step under the present gain, by putting each unit vector of (a, y) through it. */
static NOINLINE void make_table(fast_path *f, const window *w)
{
    idx n = f->n, p = f->p;
    fast_view v = view(f);
    for (idx i = 0; i < n + p; i++) {
        double *joint = row(v.table, i), *y = v.vector;
        for (idx j = 0; j < n + p; j++) joint[j] = i < n ? AT(stage_in(w, 0, n, p).across, i, j) : 0;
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

INLINE void record(idx n, idx p, const fast_view *v, const window *w, idx step, const double *error, const trace *out)
{
    idx i = step - out->begin;
    if (out->mean) {
        if (out->filtered)
            MULTIPLY(.rows = 1, .cols = n, .depth = p, .out = one_row(v->vector), .start = one_row(v->mean),
                     .left = plain(one_row(error)), .right = v->scaled);
        copy_exactly(n, out->mean + i * n, out->filtered ? v->vector : v->mean);
    }
    if (out->cov && out->filtered) pack_symmetric(n, out->cov + i * n * n, v->result);
    else if (out->cov) pack_symmetric(n, out->cov + i * n * n, v->cov);
    if (RARELY(out->loglike)) {
        double sum = w->rest ? w->rest[step] : 0;
        for (idx j = 0; j < p; j++)
            if (v->precision[j] != 0) sum += LOG_2PI - log(v->precision[j]) + error[j] * error[j] * v->precision[j];
        out->loglike[i] = 0 - sum / 2;
    }
    if (RARELY(out->white))
        for (idx j = 0; j < p; j++) out->white[i * p + j] = v->precision[j] != 0 ? error[j] * sqrt(v->precision[j]) : NAN;
}

/* Under a frozen gain a step is one product with the table. Returns the first step that is not regular. */
INLINE idx coast(const fast_path *f, idx n, idx p, const fast_view *v, const window *w, idx i, idx end, double *sum,
                 const trace *out)
{
    double total = *sum, constant = f->frozen_constant;
    for (; i < end && is_regular(w, i, p); i++) {
        mat joint = one_row(v->joint);
        MULTIPLY(.rows = 1, .cols = n + p, .depth = p, .out = joint, .start = from(w->drift, i, 0),
                 .left = plain(one_row(w->cells + i * p)), .right = from(v->table, n, 0));
        MULTIPLY(.rows = 1, .cols = n + p, .depth = n, .out = joint, .start = joint, .left = plain(one_row(v->mean)),
                 .right = v->table);
        const double *error = v->joint + n;
        double step = w->rest ? constant + w->rest[i] : constant;
        EACH (j, p) step += error[j] * error[j] * v->precision[j];
        total += step;
        if (out) record(n, p, v, w, i, error, out);
        copy_rows(1, n, one_row(v->mean), joint);
    }
    *sum = total;
    return i;
}

INLINE idx run_forward(fast_path *f, idx n, idx p, const window *w, idx i, idx end, deviance *so_far, const trace *to)
{
    const fast_view parts = fast_view_of(f->work, n, p), *v = &parts;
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
        if (!keeps_digits(f, n, p, v, s, y, out->filtered && out->cov)) break;
        if (RARELY(f->frozen || is_checkpoint(w, i))) {
            if (is_regular(w, i, p) && (f->frozen || has_settled(n, v->next, v->cov, v->floor))) {
                make_table(f, w);
                continue;
            }
            f->frozen = false;
        }
        innovate(f, n, p, v, s, v->mean, row(w->drift, i), y);
        EACH (j, p)
            if (!isnan(y[j])) deviance_add(&total, AT(v->cells, j, n + j), v->error[j] * v->error[j] * v->precision[j]);
        if (w->rest) total.sum += w->rest[i];
        if (records) record(n, p, v, w, i, v->error, out);
        widen_range(n, v, v->next);
        copy_rows(1, n, one_row(v->mean), one_row(v->joint));
        copy_rows(n, n, v->cov, v->next);
        i++;
    }
    *so_far = total;
    return i < end ? i : -1;
}

#endif
