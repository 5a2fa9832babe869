/* The backward pass that inverts no covariance:  r⁻ = C'F⁻¹e + L'r,  N⁻ = C'F⁻¹C + L'N L,  x̂ = a + P r⁻,  V = P - P N⁻
 * P.
 *
 * It works in place on the predicted moments and finds each gain again from them, so it stores nothing of its own. */
#ifndef KA_FAST_BACKWARD_H
#define KA_FAST_BACKWARD_H

#include "filter/fast/step.h"

/* white = Λ⁻¹ C, scaled = D⁻¹ white, closed_loop = A - K C */
INLINE void close_loop(const fast_path *f, idx n, idx p, const fast_view *v, stage s, bool explicitly)
{
    EACH (j, p) {
        decorrelate_row(n, p, j, v, v->white, from(s.map, n, 0));
        scale_row(n, row(v->scaled, j), v->precision[j], row(v->white, j));
    }
    if (explicitly)
        MULTIPLY(.rows = n, .cols = n, .depth = p, .out = v->closed_loop, .start = s.map, .left = transposed(v->gain),
                 .right = v->white, .subtract = true, .gemm = f->gemm);
}

/* out = L'in = A'in - C'(K'in), for a sparse A; with `informed`, plus C'F⁻¹C. */
INLINE void pull_back(const fast_path *f, idx n, idx p, const fast_view *v, mat out, mat in, bool informed)
{
    MULTIPLY(.rows = p, .cols = n, .depth = n, .out = v->extra, .start = informed ? v->scaled : NOTHING,
             .left = plain(v->gain), .right = in, .subtract = true);
    sparse_multiply(&(product){n, n, p, out, NOTHING, transposed(v->white), v->extra, .lower = informed},
                    &f->transition_transposed, in);
}

/* scratch = later L, and the lower triangle of out = C'F⁻¹C + L' later L. `out` may be `later`. */
INLINE void step_curvature_densely(const fast_path *f, idx n, idx p, const fast_view *v, mat out, mat later)
{
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v->scratch, .left = symmetric(later), .right = v->closed_loop,
             .gemm = f->gemm);
    MULTIPLY(.rows = n, .cols = n, .depth = p, .out = out, .left = transposed(v->white), .right = v->scaled,
             .lower = true, .gemm = f->gemm);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = out, .start = out, .left = transposed(v->closed_loop),
             .right = v->scratch, .lower = true, .gemm = f->gemm);
}

/* scratch = N L, next = N⁻ */
INLINE void step_curvature(const fast_path *f, idx n, idx p, const fast_view *v)
{
    if (is_sparse(f)) {
        pull_back(f, n, p, v, v->next, v->curvature, false);
        transpose(n, n, v->scratch, v->next);
        pull_back(f, n, p, v, v->next, v->scratch, true);
    } else {
        step_curvature_densely(f, n, p, v, v->next, v->curvature);
    }
    mirror(n, v->next);
}

INLINE void step_adjoint(const fast_path *f, idx n, idx p, const fast_view *v)
{
    mat earlier = one_row(v->vector);
    MULTIPLY(.rows = 1, .cols = n, .depth = p, .out = earlier, .left = plain(one_row(v->error)), .right = v->scaled);
    if (is_sparse(f)) {
        sparse_apply(n, v->vector, &f->transition_transposed, v->adjoint);
        EACH (j, p) add_scaled(n, v->vector, -dot(n, row(v->gain, j), v->adjoint), row(v->white, j));
    } else {
        MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = earlier, .start = earlier, .left = plain(one_row(v->adjoint)),
                 .right = v->closed_loop);
    }
    copy_rows(1, n, one_row(v->adjoint), earlier);
}

/* Cov(x[t+1], x[t]) = (L - P⁺ N L) P, from scratch = N L. It seldom runs, so one copy serves every size. */
void write_lag_one(const fast_path *f, double *out);

/* result = P - P N P. Returns whether it stands clear of the rounding in its terms. */
INLINE bool smooth_cov(const fast_path *f, idx n, const fast_view *v, const double *needed_next)
{
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v->scratch, .left = symmetric(v->curvature), .right = v->cov,
             .gemm = f->gemm, .prefetch = needed_next);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v->result, .start = v->cov, .left = symmetric(v->cov),
             .right = v->scratch, .subtract = true, .lower = true, .gemm = f->gemm);
    mirror(n, v->result);
    EACH_VECTOR (j, n) {
        vec size = splat(0);
        EACH (k, n) {
            vec cov = load(&AT(v->cov, k, j));
            size = add_mul(size, cov * splat(AT(v->curvature, k, k)), cov);
        }
        store(v->size + j, size);
    }
    EACH (i, n)
        if (RARELY(!(larger(v->floor[i], AT(v->result, i, i)) * f->limit >= v->size[i] + AT(v->cov, i, i))))
            return false;
    return true;
}

/* Where the filter had frozen, the gain is the last step's, and soon N is too. */
INLINE bool has_same_gain(const fast_path *f, idx n, const fast_view *v, bool regular, const double *cov)
{
    if (!regular || !f->gain_known || v->cov.at[0] != cov[0]) return false;
    EACH (i, n)
        if (memcmp(row(v->cov, i), cov + i * n, (size_t)n * sizeof(double))) return false;
    return true;
}

INLINE void refresh_gain(fast_path *f, idx n, idx p, const fast_view *v, stage s, const double *y, bool regular,
                         const double *cov, bool explicitly)
{
    unpack(n, n, v->cov, cov);
    find_gain(f, n, p, v, s, y);
    close_loop(f, n, p, v, s, explicitly);
    f->gain_known = regular;
    f->adjoint_settled = false;
}

INLINE idx run_backward(fast_path *f, idx n, idx p, const window *w, idx begin, idx end, const trace *to)
{
    fast_view parts = fast_view_of(f->work, n, p), *v = &parts;
    const trace out = *to;
    for (idx i = end - 1; i >= begin; i--) {
        const double *y = w->cells + i * p;
        double *mean = out.mean + (i - begin) * n, *cov = out.cov + (i - begin) * n * n;
        stage s = stage_in(w, slot_of(w, i), n, p);
        bool regular = is_regular(w, i, p), same = has_same_gain(f, n, v, regular, cov);
        if (!same) refresh_gain(f, n, p, v, s, y, regular, cov, !is_sparse(f) || out.lag_one);
        innovate(f, n, p, v, s, mean, row(w->intercept, i), y);
        step_adjoint(f, n, p, v);
        MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = one_row(v->vector), .left = plain(one_row(v->adjoint)),
                 .right = v->cov);
        EACH (k, n) mean[k] += v->vector[k];
        if (!out.covariances) continue;
        if (!f->adjoint_settled) {
            step_curvature(f, n, p, v);
            if (RARELY(out.lag_one)) {
                if (i - begin < out.lag_one_count) write_lag_one(f, out.lag_one + (i - begin) * n * n);
                copy_rows(n, n, v->later_cov, v->cov);
            } else if (RARELY(same && is_checkpoint(w, i))) {
                f->adjoint_settled = has_settled(n, v->next, v->curvature, NULL);
            }
            advance(n, &parts.curvature, &parts.next);
            if (!smooth_cov(f, n, v, i > begin ? cov - n * n : NULL)) return i;
        }
        pack_symmetric(n, cov, v->result);
    }
    put_back(n, view(f).curvature, v->curvature);
    return -1;
}

#endif
