/* What the passes over a tile share. */
#ifndef KA_LANE_PASSES_H
#define KA_LANE_PASSES_H

#include "filter/lanes/tile.h"

/* These have the whole step in line. */
#define SHAPES(X) X(1, 1) X(2, 1) X(3, 1) X(4, 1) X(2, 2) X(4, 2)
enum { MOST_INLINE = 4 };

/* r += C' u, where u (p) = F⁻¹ (e - C P r) */
INLINE void adjoint_before_row(idx n, idx p, vec *adjoint, vec *u, lane_row r, const vec *C)
{
    for (idx j = p - 1; j >= 0; j--) {
        u[j] = (r.error[j] - sum_products(n, splat(0), r.spread + j * n, adjoint)) * r.precision[j];
        for (idx k = j + 1; k < p; k++) u[j] = sub_mul(u[j], r.factor[triangle(k) + j], u[k]);
    }
    EACH (j, p)
        INNER (i, n) adjoint[i] = add_mul(adjoint[i], u[j], C[j * n + i]);
}

/* N = C'F⁻¹C + L'N L, where L = I - K C. Taking one side at a time keeps the digits of a small L. */
INLINE void curvature_before_row(idx n, idx p, vec *N, lane_row r, const vec *C, vec *half, vec *white, vec *pull)
{
    write_square(n, half, N);
    EACH (j, p) {
        INNER (i, n) white[j * n + i] = C[j * n + i];
        EACH (k, j)
            INNER (i, n) white[j * n + i] = sub_mul(white[j * n + i], r.factor[triangle(j) + k], white[k * n + i]);
        apply_symmetric(n, pull, N, r.spread + j * n);
        EACH (i, n) {
            vec share = white[j * n + i] * r.precision[j];
            INNER (k, n) half[i * n + k] = sub_mul(half[i * n + k], share, pull[k]);
        }
    }
    EACH (i, n) {
        INNER (k, i + 1) N[triangle(i) + k] = half[i * n + k];
        EACH (j, p) {
            vec share = (white[j * n + i] - sum_products(n, splat(0), half + i * n, r.spread + j * n)) * r.precision[j];
            INNER (k, i + 1) N[triangle(i) + k] = add_mul(N[triangle(i) + k], share, white[j * n + k]);
        }
    }
}

/* r = A' r, and N = A' N A unless it is NULL. That leaves A' N in the second square of `work`. */
INLINE void move_back(idx n, vec *adjoint, vec *N, const vec *A, vec *work)
{
    vec *turned = work, *half = work + n * n, *later = half + n * n;
    EACH (i, n) {
        later[i] = adjoint[i];
        INNER (k, n) turned[i * n + k] = A[k * n + i];
    }
    EACH (i, n) adjoint[i] = sum_products(n, splat(0), turned + i * n, later);
    if (!N) return;
    EACH (i, n) apply_symmetric(n, half + i * n, N, turned + i * n);
    EACH (i, n)
        EACH (j, i + 1) N[triangle(i) + j] = sum_products(n, splat(0), half + i * n, turned + j * n);
}

/* One step of the table of shared gains, whose formulas are those of fast/forward.h and fast/backward.h. */
typedef struct {
    const double *transition, *observation, *cov, *gain, *precision, *filter_gain;
} shared_step;

INLINE shared_step shared_step_at(const tile *t, idx n, idx p, idx i)
{
    const lane *l = &t->lanes[t->longest];
    idx step = l->begin + t->first + i;
    const double *cov = t->table + step * gains_size(n, p), *gain = cov + n * n, *precision = gain + p * (n + p);
    return (shared_step){entry(&l->source, &t->job->model.transition, step),
                         entry(&l->source, &t->job->model.observation, step),
                         cov,
                         gain,
                         precision,
                         precision + p};
}

/* start + Σ weights[k stride] x[k], where NULL is zero */
INLINE vec weigh(idx count, vec start, const double *weights, idx at, idx stride, const vec *x)
{
    if (weights)
        EACH (k, count) start = add_mul(start, splat(weights[at + k * stride]), x[k]);
    return start;
}

/* joint = (r, u), and then `adjoint` moves back; estimate = a + P r */
INLINE void step_back_shared(const tile *t, idx n, idx p, idx i, vec *joint, vec *adjoint, vec *estimate)
{
    const idx m = n + p;
    const shared_step s = shared_step_at(t, n, p, i);
    const vec *kept = t->tape + (t->first + i) * tape_size(n, p, true);
    copy_vectors(n, joint, adjoint);
    for (idx j = p - 1; j >= 0; j--) {
        vec sum = kept[n + j];
        EACH (k, m)
            if (k < n || k > n + j) sum = sub_mul(sum, splat(s.gain[j * m + k]), joint[k]);
        joint[n + j] = sum;
    }
    EACH (k, n) adjoint[k] = weigh(p, weigh(n, splat(0), s.transition, k, n, joint), s.observation, k, n, joint + n);
    EACH (k, n) estimate[k] = weigh(n, kept[k], s.cov, k * n, 1, adjoint);
}

#endif
