/* The backward pass for the gradient. Let ρ = (r, u) be the slope of the log-likelihood in a shift of (x⁺, y), and Ν
 * its curvature. A step then adds ρ to the gradient in its offsets, (ρρ' - Ν) / 2 to that in Ω, and ρ x̂' - Ν G P to
 * that in G.
 *
 * The kernel writes each step's ρ and x̂ as a row, and sums the terms that do not depend on the data. */
#ifndef KA_FAST_SCORE_H
#define KA_FAST_SCORE_H

#include "filter/fast/backward.h"

/* unwhite = Λ⁻¹, in the cells' columns; weighted = D⁻¹ unwhite; carry = [I, -K] */
INLINE void find_carry(const fast_path *f, idx n, idx p, const fast_view *v, const score_view *z)
{
    EACH (j, p) {
        MULTIPLY(.rows = 1, .cols = n + p, .depth = j, .out = from(z->unwhite, j, 0),
                 .start = from(z->identity, n + j, 0), .left = transposed(from(v->gain, 0, n + j)), .right = z->unwhite,
                 .subtract = true);
        scale_row(n + p, row(z->weighted, j), v->precision[j], row(z->unwhite, j));
    }
    MULTIPLY(.rows = n, .cols = n + p, .depth = p, .out = z->carry, .start = z->identity, .left = transposed(v->gain),
             .right = z->unwhite, .subtract = true, .gemm = f->gemm);
}

/* With this step's errors in the view: move r back, and write (ρ, x̂ - centre). */
INLINE void score_means(const fast_path *f, idx n, idx p, const fast_view *v, const score_view *z, const double *mean,
                        const double *centre, double *out)
{
    MULTIPLY(.rows = 1, .cols = n + p, .depth = p, .out = one_row(v->joint), .left = plain(one_row(v->error)),
             .right = z->weighted);
    MULTIPLY(.rows = 1, .cols = n + p, .depth = n, .out = one_row(out), .start = one_row(v->joint),
             .left = plain(one_row(v->adjoint)), .right = z->carry);
    step_adjoint(f, n, p, v);
    if (f->detail == KA_NOISE_GRADIENT) return;
    unpack(1, n, one_row(v->vector), mean);
    if (centre) add_scaled(n, v->vector, -1, centre);
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = one_row(v->vector), .start = one_row(v->vector),
             .left = plain(one_row(v->adjoint)), .right = v->cov);
    copy_exactly(n, out + n + p, v->vector);
}

INLINE void add_rows(idx rows, idx cols, mat sum, double times, mat terms)
{
    EACH (i, rows) add_scaled(cols, row(sum, i), times, row(terms, i));
}

/* Add what the last step left, but for N itself. */
INLINE void add_to_sums(const fast_path *f, idx n, idx p, const fast_view *v, const score_view *z, double times)
{
    add_rows(p, n + p, from(z->curvature_sum, n, 0), times, z->cell_rows);
    if (f->detail >= KA_FULL_GRADIENT) add_rows(n + p, n, z->pull_sum, times, z->pull);
    if (f->detail == KA_MOMENTS) add_rows(n, n, z->cov_sum, times, v->result);
}

/* Move N back, and add this step's Ν, Ν G P and V. Returns false if they would be mostly rounding. */
INLINE bool score_covariances(const fast_path *f, idx n, idx p, fast_view *v, const score_view *z, stage s,
                              bool *settled)
{
    idx m = n + p;
    add_rows(n, n, z->curvature_sum, 1, v->curvature);
    /* The cells' rows of Ν = carry' N carry + unwhite' weighted */
    MULTIPLY(.rows = p, .cols = n, .depth = n, .out = v->spread, .left = transposed(from(z->carry, 0, n)),
             .right = v->curvature, .gemm = f->gemm);
    MULTIPLY(.rows = p, .cols = m, .depth = p, .out = z->cell_rows, .left = transposed(from(z->unwhite, 0, n)),
             .right = z->weighted, .gemm = f->gemm);
    MULTIPLY(.rows = p, .cols = m, .depth = n, .out = z->cell_rows, .start = z->cell_rows, .left = plain(v->spread),
             .right = z->carry, .gemm = f->gemm);
    step_curvature(f, n, p, v);
    if (f->detail >= KA_FULL_GRADIENT) {
        MULTIPLY(.rows = n, .cols = n, .depth = n, .out = z->pull, .left = plain(v->scratch), .right = v->cov,
                 .gemm = f->gemm);
        MULTIPLY(.rows = p, .cols = n, .depth = m, .out = v->spread, .left = plain(z->cell_rows), .right = s.map,
                 .gemm = f->gemm);
        MULTIPLY(.rows = p, .cols = n, .depth = n, .out = from(z->pull, n, 0), .left = plain(v->spread),
                 .right = v->cov, .gemm = f->gemm);
    }
    if (settled) *settled = has_settled(n, v->next, v->curvature, NULL);
    advance(n, &v->curvature, &v->next);
    double inflation = 0;
    EACH (i, n) inflation += AT(v->cov, i, i) * AT(v->curvature, i, i);
    bool sound = (f->detail < KA_MOMENTS || smooth_cov(f, n, v, NULL)) && inflation < f->limit;
    add_to_sums(f, n, p, v, z, 1);
    return sound;
}

/* Steps whose gain and N are those of the step after them. Only r is left to a recursion. */
INLINE void score_settled_run(fast_path *f, idx n, const fast_view *v, const score_view *z, const window *w, idx first,
                              idx count, const double *means, mat out)
{
    start_settled_run(f, w, first, count, means, out);
    for (idx i = count - 1; i >= 0; i--) {
        MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = one_row(v->vector), .start = from(out, i, 0),
                 .left = plain(one_row(v->adjoint)), .right = from(z->table, 1, 0));
        copy_exactly(n, row(out, i), v->adjoint);
        copy_rows(1, n, one_row(v->adjoint), one_row(v->vector));
    }
    finish_settled_run(f, count, out);
}

INLINE idx run_score(fast_path *f, idx n, idx p, const window *w, idx begin, idx end, const trace *to)
{
    fast_view parts = fast_view_of(f->work, n, p), *v = &parts;
    const score_view sums = score_view_of(f->work, n, p), *z = &sums;
    const trace out = *to;
    for (idx i = end - 1; i >= begin; i--) {
        const idx at = i - begin;
        const double *y = w->cells + i * p, *mean = out.mean + at * n, *cov = out.cov + out.slots[at] * n * n;
        stage s = stage_in(w, slot_of(w, i), n, p);
        bool regular = is_regular(w, i, p), same = has_same_gain(f, n, v, regular, cov);
        if (!same) {
            refresh_gain(f, n, p, v, s, y, regular, cov, !is_sparse(f));
            find_carry(f, n, p, v, z);
            f->score_tabled = false;
        } else if (f->adjoint_settled) {
            idx start = at;
            while (start > 0 && out.slots[start - 1] == out.slots[at]) start--;
            score_settled_run(f, n, v, z, w, begin + start, at + 1 - start, out.mean + start * n,
                              from(out.rows, start, 0));
            add_rows(n, n, z->curvature_sum, (double)(at + 1 - start), v->curvature);
            add_to_sums(f, n, p, v, z, (double)(at + 1 - start));
            i = begin + start;
            continue;
        }
        innovate(f, n, p, v, s, mean, row(w->intercept, i), y);
        score_means(f, n, p, v, z, mean, z->centre, row(out.rows, at));
        if (!score_covariances(f, n, p, v, z, s, RARELY(same && is_checkpoint(w, i)) ? &f->adjoint_settled : NULL))
            return i;
    }
    put_back(n, view(f).curvature, v->curvature);
    return -1;
}

#endif
