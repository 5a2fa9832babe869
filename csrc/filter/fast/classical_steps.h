/* The steps of classical.h. Written once, and compiled for fixed and for general sizes. */
#ifndef KA_FAST_CLASSICAL_STEPS_H
#define KA_FAST_CLASSICAL_STEPS_H

#include "filter/fast/backward.h"
#include "filter/fast/classical.h"
#include "filter/fast/forward.h"
#include "linalg/inverse.h"

/* An inverse loses more digits than its condition says, so that may only be this share of the fast path's limit. */
#define CONDITION_SHARE 1e-2

/* drop = V - P, and V takes the place of P in `cov`. */
INLINE void keep_smoothed(idx n, const classical_view *k, mat smoothed, mat predicted, double *cov)
{
    EACH (i, n)
        EACH_VECTOR (j, n) store(&AT(k->drop, i, j), load(&AT(smoothed, i, j)) - load(&AT(predicted, i, j)));
    pack_symmetric(n, cov, smoothed);
}

/* With the gain G = Cov(x, x⁺) P⁺⁻¹ and the filtered moments: x̂ = a + G (x̂⁺ - a⁺), V = P + G (V⁺ - P⁺) G' */
INLINE bool step_rts(classical_pass *c, idx n, idx p, const fast_view *v, const classical_view *k, stage s,
                     const double *intercept, const double *y, double *mean, double *cov, bool covariances)
{
    const fast_path *f = c->fast;
    mat gain_t = k->second;
    unpack(n, n, v->cov, cov);
    find_gain(f, n, p, v, s, y);
    innovate(f, n, p, v, s, mean, intercept, y);
    filter_cov(f, n, p, v, covariances);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = k->first, .left = plain(s.map), .right = v->cov, .gemm = f->gemm);
    MULTIPLY(.rows = n, .cols = n, .depth = p, .out = k->first, .start = k->first, .left = transposed(v->gain),
             .right = v->spread, .subtract = true, .gemm = f->gemm);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = gain_t, .left = plain(k->precision), .right = k->first,
             .gemm = f->gemm);
    MULTIPLY(.rows = 1, .cols = n, .depth = p, .out = k->moved, .left = plain(one_row(v->error)), .right = v->scaled);
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = k->moved, .start = k->moved, .left = plain(one_row(k->shift)),
             .right = gain_t);
    copy_rows(1, n, one_row(k->shift), k->moved);
    EACH (i, n) mean[i] += k->shift[i];
    c->condition = invert_definite(n, k->precision, v->cov, k->pivots, c->factor_work);
    c->worst_condition = larger(c->condition, c->worst_condition);
    if (!(c->condition <= CONDITION_SHARE * f->limit)) return false;
    if (!covariances) return true;
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = k->first, .left = symmetric(k->drop), .right = gain_t,
             .gemm = f->gemm);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v->result, .start = v->result, .left = transposed(gain_t),
             .right = k->first, .lower = true, .gemm = f->gemm);
    mirror(n, v->result);
    propagate_rounding(n, n, v->size, NULL, gain_t, k->variances);
    bool sound = true;
    EACH (i, n)
        sound &=
            AT(v->result, i, i) * f->limit >= v->size[i] + c->worst_condition * (k->variances[i] = AT(v->cov, i, i));
    keep_smoothed(n, k, v->result, v->cov, cov);
    return sound;
}

/* The row given x is a step from P = 0. It leaves x⁺ = closed_loop x + joint + noise. False if a cell has no noise of
 * its own. */
INLINE bool take_row_given_state(classical_pass *c, idx n, idx p, const fast_view *v, const classical_view *k,
                                 const window *w, idx i)
{
    fast_path *f = c->fast;
    const ka_model *model = w->source.model;
    const double *y = w->cells + i * p;
    stage s = stage_in(w, slot_of(w, i), n, p);
    bool regular = is_regular(w, i, p);
    if (!(regular && f->gain_known)) {
        copy_rows(p, n + p, v->cells, from(s.noise, n, 0));
        eliminate_cells(n, p, v, y);
        EACH (j, p)
            if (!isnan(y[j]) && !(AT(v->cells, j, n + j) * f->limit > larger(s.noise_var[n + j], 1e-280))) return false;
        close_loop(f, n, p, v, s, true);
        if (c->rank < 0 || model->process_cov.per_step || model->cross_cov.data) {
            MULTIPLY(.rows = n, .cols = n, .depth = p, .out = v->next, .start = s.noise, .left = transposed(v->cells),
                     .right = v->gain, .subtract = true, .gemm = f->gemm);
            classical_find_root(c, s.noise_var);
        }
        f->gain_known = regular;
    }
    copy_rows(1, n + p, one_row(v->joint), one_row(row(w->intercept, i)));
    correct(n, p, v, v->joint, y);
    bool sound = true; /* the noise's rounding must not show beside what the later rows say */
    EACH (j, n) sound &= AT(k->information, j, j) * s.noise_var[j] <= f->limit;
    return sound;
}

/* Through the noise, J̄ = J - J U'(I + U J U')⁻¹ U J, in `third`; and the vectors likewise. False if that is ill
 * conditioned. */
INLINE bool blur_information(classical_pass *c, idx n, const fast_view *v, const classical_view *k, bool with_scale)
{
    const fast_path *f = c->fast;
    const idx r = FIXED_SIZES ? n : c->rank;
    mat seen = k->first, inverse = v->scratch, weighted = k->second;
    MULTIPLY(.rows = r, .cols = n, .depth = n, .out = seen, .left = plain(k->root), .right = k->information,
             .gemm = f->gemm);
    MULTIPLY(.rows = r, .cols = r, .depth = n, .out = k->third, .start = k->identity, .left = plain(seen),
             .right = k->root_t, .lower = true, .gemm = f->gemm);
    mirror(r, k->third);
    if (!(invert_definite(r, inverse, k->third, k->pivots, c->factor_work) <= CONDITION_SHARE * f->limit)) return false;
    MULTIPLY(.rows = r, .cols = n, .depth = r, .out = weighted, .left = plain(inverse), .right = seen, .gemm = f->gemm);
    MULTIPLY(.rows = n, .cols = n, .depth = r, .out = k->third, .start = k->information, .left = transposed(seen),
             .right = weighted, .subtract = true, .lower = true, .gemm = f->gemm);
    mirror(n, k->third);
    MULTIPLY(.rows = 2, .cols = r, .depth = n, .out = k->moved, .left = plain(k->vectors), .right = k->root_t);
    MULTIPLY(.rows = 2, .cols = n, .depth = r, .out = k->vectors, .start = k->vectors, .left = plain(k->moved),
             .right = weighted, .subtract = true);
    if (!with_scale) return true;
    EACH (j, r)
        deviance_scale(&c->total, k->pivots[j]), c->total.sum -= k->moved.at[j] * dot(r, row(inverse, j), k->moved.at);
    return true;
}

/* From the density of the later rows given x⁺ to that of this one too, given x. Returns the largest ratio of the terms
 * that made an entry of J's diagonal to that entry. */
INLINE double step_information(classical_pass *c, idx n, idx p, const fast_view *v, const classical_view *k,
                               const window *w, idx i, bool with_scale)
{
    const fast_path *f = c->fast;
    if (!take_row_given_state(c, n, p, v, k, w, i) || !blur_information(c, n, v, k, with_scale)) return INFINITY;
    double *h = row(k->vectors, 0), *probe = row(k->vectors, 1), *offset = v->joint, ratio = 1;
    const uint64_t signs = (uint64_t)(w->first + i + 1) * 0x9e3779b97f4a7c15;
    EACH (j, n) {
        double size = sqrt(k->variances[j] = AT(k->information, j, j));
        k->pivots[j] = (signs * (uint64_t)(2 * j + 1)) >> 63 ? size : -size;
    }
    add_scaled(n, probe, 1, k->pivots);
    if (with_scale) c->total.sum -= dot(n, h, offset);
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = k->vectors, .start = k->vectors, .left = plain(one_row(offset)),
             .right = k->third, .subtract = true);
    if (with_scale) {
        c->total.sum -= dot(n, h, offset) - (w->residual_deviance ? w->residual_deviance[i] : 0);
        EACH (j, p)
            if (v->precision[j] != 0)
                deviance_add(&c->total, AT(v->cells, j, n + j), v->error[j] * v->error[j] * v->precision[j]);
    }
    MULTIPLY(.rows = 2, .cols = n, .depth = n, .out = k->moved, .left = plain(k->vectors), .right = v->closed_loop);
    MULTIPLY(.rows = 1, .cols = n, .depth = p, .out = k->vectors, .start = k->moved, .left = plain(one_row(v->error)),
             .right = v->scaled);
    copy_rows(1, n, one_row(probe), from(k->moved, 1, 0));
    step_curvature_densely(f, n, p, v, k->information, k->third);
    mirror(n, k->information);
    propagate_rounding(n, n, v->size, NULL, v->closed_loop, k->variances);
    EACH (j, n) {
        double size = v->size[j] + probe[j] * probe[j], own = AT(k->information, j, j);
        if (RARELY(!(own >= 0 && own < 1e290 && fabs(h[j]) < 1e290 && size < INFINITY))) return INFINITY;
        if (RARELY(size > ratio * own)) ratio = size / own;
    }
    return ratio;
}

/* Georgiou and Lindquist's backward filter. Before any data, regress (x, y) on x⁺: that is the reversed model's step.
 * It leaves their moments given the later rows, in the view's `joint`, `next` and `cells`. */
INLINE void move_reversed(const fast_path *f, idx n, idx p, const fast_view *v, const classical_view *k, stage s,
                          const double *intercept)
{
    const mat slope = k->second, cell_slope = v->white, cell_drop = v->scaled, of_cells = from(v->cells, 0, n);
    find_cells(f, n, p, v, s);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = k->first, .left = plain(s.map), .right = v->cov, .gemm = f->gemm);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = slope, .left = plain(k->unseen_precision), .right = k->first,
             .gemm = f->gemm);
    MULTIPLY(.rows = p, .cols = n, .depth = n, .out = cell_slope, .left = plain(v->cells),
             .right = k->unseen_precision);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = k->first, .left = symmetric(k->unseen_drop), .right = slope,
             .gemm = f->gemm);
    MULTIPLY(.rows = p, .cols = n, .depth = n, .out = cell_drop, .left = plain(cell_slope), .right = k->unseen_drop);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v->next, .start = v->cov, .left = transposed(slope),
             .right = k->first, .lower = true, .gemm = f->gemm);
    MULTIPLY(.rows = p, .cols = n, .depth = n, .out = v->extra, .start = v->spread, .left = plain(cell_slope),
             .right = k->first);
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = one_row(v->joint), .start = one_row(k->unseen_mean),
             .left = plain(one_row(k->unseen_shift)), .right = slope);
    EACH (j, p) {
        v->size[n + j] = AT(of_cells, j, j);
        EACH (i, n) AT(v->cells, j, i) = AT(v->extra, j, i);
        EACH (i, p) AT(of_cells, j, i) += dot(n, row(cell_drop, j), row(cell_slope, i));
        v->joint[n + j] =
            intercept[n + j] + dot(n, row(s.map, n + j), k->unseen_mean) + dot(n, row(cell_slope, j), k->unseen_shift);
    }
}

/* Take a step of it, which gives x the moments (μ, S) where it had (m, Π). The rows from here on then say that
 * J = S⁻¹ - Π⁻¹ and h = S⁻¹μ - Π⁻¹m. Returns by how much the rounding has grown. */
INLINE double step_reversed(classical_pass *c, idx n, idx p, const fast_view *v, const classical_view *k,
                            const window *w, idx i)
{
    const fast_path *f = c->fast;
    const double *y = w->cells + i * p, *unseen = c->unseen + (w->first + i) * (n + n * n);
    unpack(1, n, one_row(k->unseen_mean), unseen), unpack(n, n, v->cov, unseen + n);
    move_reversed(f, n, p, v, k, stage_in(w, slot_of(w, i), n, p), row(w->intercept, i));
    eliminate_cells(n, p, v, y);
    correct(n, p, v, v->joint, y);
    MULTIPLY(.rows = n, .cols = n, .depth = p, .out = v->next, .start = v->next, .left = transposed(v->cells),
             .right = v->gain, .subtract = true, .lower = true, .gemm = f->gemm);
    mirror(n, v->next);
    c->worst_condition =
        larger(invert_definite(n, k->unseen_precision, v->cov, k->pivots, c->factor_work), c->worst_condition);
    double growth = invert_definite(n, k->third, v->next, k->pivots, c->factor_work);
    EACH (j, p)
        if (!isnan(y[j])) growth = v->precision[j] > 0 ? larger(growth, v->size[n + j] * v->precision[j]) : INFINITY;
    EACH (j, n) {
        double shift = k->unseen_shift[j] = v->joint[j] - k->unseen_mean[j], precision = AT(k->third, j, j);
        growth = larger(growth, AT(v->cov, j, j) * precision);
        if (RARELY(!(shift * shift * precision <= f->limit * (1 + v->joint[j] * v->joint[j] * precision))))
            return INFINITY;
        EACH_VECTOR (l, n) {
            store(&AT(k->unseen_drop, j, l), load(&AT(v->next, j, l)) - load(&AT(v->cov, j, l)));
            store(&AT(k->information, j, l), load(&AT(k->third, j, l)) - load(&AT(k->unseen_precision, j, l)));
        }
    }
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = k->vectors, .left = plain(one_row(v->joint)), .right = k->third);
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = k->vectors, .start = k->vectors,
             .left = plain(one_row(k->unseen_mean)), .right = k->unseen_precision, .subtract = true);
    return c->worst_condition <= CONDITION_SHARE * f->limit ? growth * c->worst_condition : INFINITY;
}

/* V = (P⁻¹ + J)⁻¹, x̂ = a + V (h - J a) */
INLINE bool join_filters(classical_pass *c, idx n, const fast_view *v, const classical_view *k, double ratio,
                         double *mean, double *cov, bool covariances)
{
    unpack(n, n, v->cov, cov);
    c->condition = invert_definite(n, k->precision, v->cov, k->pivots, c->factor_work);
    EACH (i, n)
        EACH_VECTOR (j, n) store(&AT(k->first, i, j), load(&AT(k->precision, i, j)) + load(&AT(k->information, i, j)));
    double joined = invert_definite(n, v->result, k->first, k->pivots, c->factor_work);
    mirror(n, v->result);
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = k->moved, .start = k->vectors, .left = plain(one_row(mean)),
             .right = k->information, .subtract = true);
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = one_row(k->shift), .left = plain(k->moved), .right = v->result);
    EACH (i, n) mean[i] += k->shift[i];
    if (covariances) keep_smoothed(n, k, v->result, v->cov, cov);
    return larger(c->condition, joined) <= CONDITION_SHARE * c->fast->limit && ratio * joined <= c->fast->limit;
}

INLINE idx run_classical(classical_pass *c, idx n, idx p, const window *w, idx begin, idx end, const trace *to)
{
    const fast_view v = fast_view_of(c->fast->work, n, p);
    const classical_view k = classical_view_of(c->work, n);
    const trace out = *to;
    for (idx i = end - 1; i >= begin; i--) {
        double *mean = out.mean + (i - begin) * n, *cov = out.cov + (i - begin) * n * n;
        if (c->method == RAUCH_TUNG_STRIEBEL) {
            stage s = stage_in(w, slot_of(w, i), n, p);
            if (!step_rts(c, n, p, &v, &k, s, row(w->intercept, i), w->cells + i * p, mean, cov, out.covariances))
                return i;
            continue;
        }
        double ratio = c->method == BALANCED ? step_reversed(c, n, p, &v, &k, w, i)
                                             : step_information(c, n, p, &v, &k, w, i, c->method == INFORMATION);
        if (!(ratio <= c->fast->limit)) return i;
        if (c->method != INFORMATION) {
            if (!join_filters(c, n, &v, &k, ratio, mean, cov, out.covariances)) return i;
            continue;
        }
        copy_exactly(n, mean, k.vectors.at);
        pack_symmetric(n, cov, k.information);
        if (!isfinite(out.loglike[i - begin] = 0 - deviance_value(c->total) / 2)) return i;
    }
    return -1;
}

#endif
