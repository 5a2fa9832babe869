#include "verbs/lift.h"

void lift_open(lift *l, engine *e, idx rows)
{
    idx n = e->n, p = e->job->model.outputs;
    l->narrow = take_matrix(&e->arena, rows, 3 * n + 2 * LANES);
    l->weights = take_matrix(&e->arena, n, n + p);
    l->terms = take_matrix(&e->arena, n, 2 * n + p);
}

idx lift_shares_from(const window *w, idx first, idx end)
{
    idx t = end - 1;
    while (t > first && slot_of(w, t - w->first) == 0 && slot_of(w, t - 1 - w->first) == 0) t--;
    return t;
}

/* Subtract the sums of `steps` steps that saw the cells of this projection. */
static bool lift_sums(lift *l, engine *e, const projection *pr, idx steps, mat gram)
{
    idx n = e->n, p = pr->p;
    score_view z = score_view_of(e->fast.work, n, n);
    mat curvature = from(z.curvature_sum, n, 0), pull = from(z.pull_sum, n, 0), W = from(l->weights, 0, n);
    EACH (k, pr->rank) {
        EACH (j, p) AT(W, k, j) = AT(pr->basis, pr->order[k], j) * pr->per_std[j];
        AT(curvature, k, n + k) -= (double)steps;
        copy_exactly(n, row(l->terms, k), row(curvature, k));
        unproject(pr, &AT(l->terms, k, n), &AT(curvature, k, n), false);
        copy_exactly(n, &AT(l->terms, k, n + p), row(pull, k));
    }
    /* The products run on into later columns of `gram`, where their factors' padding is zero. */
    MULTIPLY(.rows = n, .cols = n + p, .depth = pr->rank, .out = gram, .start = gram, .left = transposed(curvature),
             .right = l->weights, .subtract = true);
    MULTIPLY(.rows = p, .cols = 2 * n + p, .depth = pr->rank, .out = from(gram, n, 0), .start = from(gram, n, 0),
             .left = transposed(W), .right = l->terms, .subtract = true, .gemm = e->job->gemm);
    clear_rows(n, 2 * n, curvature), clear_rows(n, n, pull);
    bool sound = true;
    EACH (j, p) {
        double own = (double)steps * pr->per_std[j] * pr->per_std[j], whole = own;
        EACH (k, pr->rank) whole += AT(W, k, j) * AT(l->terms, k, n + j);
        AT(gram, n + j, n + j) -= own;
        sound &= whole * e->fast.limit >= own;
    }
    return sound;
}

bool lift_steps(lift *l, engine *e, idx t, idx steps, idx count, mat rows, mat gram)
{
    idx n = e->n, p = e->job->model.outputs, seen = 0;
    const projection *pr = NULL, *shared = NULL;
    EACH (i, count) {
        if (i < steps && (pr = window_project_again(&e->window, t + i))) shared = pr, seen++;
        clear_rows(1, n + p, from(rows, i, 0));
        copy_exactly(n, row(rows, i), row(l->narrow, i));
        if (pr) unproject(pr, &AT(rows, i, n), &AT(l->narrow, i, n), i < steps);
        copy_exactly(n, &AT(rows, i, n + p), &AT(l->narrow, i, 2 * n));
    }
    return !shared || lift_sums(l, e, shared, seen, gram);
}
