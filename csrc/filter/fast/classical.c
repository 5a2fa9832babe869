/* Setting the classical passes up, and their kernel for sizes that are known only at run time. */
#include "filter/fast/classical_steps.h"
#include "linalg/factor.h"

idx general_classical(classical_pass *c, const window *w, idx begin, idx end, const trace *out)
{
    return run_classical(c, c->fast->n, c->fast->p, w, begin, end, out);
}

void classical_open(classical_pass *c, arena *a, fast_path *f, classical_method method)
{
    *c = (classical_pass){f, method, fixed_classical(f->n, f->p), take_doubles(a, classical_work_size(f->n))};
    c->kernel = c->kernel ? c->kernel : general_classical;
    c->factor_work = take_doubles(a, inverse_work_size(f->n));
}

void classical_turn_back(classical_pass *c)
{
    idx n = c->fast->n;
    memset(c->work, 0, (size_t)classical_work_size(n) * sizeof(double));
    EACH (i, n) AT(classical_view_of(c->work, n).identity, i, i) = 1;
    c->worst_condition = 1, c->total = NO_DEVIANCE, c->rank = -1, c->fast->gain_known = false;
}

void classical_move_unseen(classical_pass *c, const window *w, idx steps)
{
    const fast_path *f = c->fast;
    const idx n = f->n;
    const fast_view v = view(f);
    for (idx t = w->first; t < least(w->first + w->count, steps - 1); t++) {
        double *now = c->unseen + t * (n + n * n), *next = now + n + n * n;
        stage s = stage_in(w, slot_of(w, t - w->first), n, f->p);
        unpack(n, n, v.cov, now + n);
        predict_cov(f, n, 0, &v, s);
        MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = one_row(v.vector),
                 .start = from(w->intercept, t - w->first, 0), .left = plain(one_row(now)), .right = s.map_t);
        copy_exactly(n, next, v.vector);
        pack_symmetric(n, next + n, v.next);
    }
}

void classical_find_root(classical_pass *c, const double *scale)
{
    idx n = c->fast->n;
    classical_view k = classical_view_of(c->work, n);
    c->rank = cholesky(n, k.root, view(c->fast).next, scale, c->factor_work);
    clear_rows(n - c->rank, n, from(k.root, c->rank, 0));
    transpose(n, n, k.root_t, k.root);
}

/* x̂ = a + P r and V = P - P N P. The inverse of P enters twice. */
double classical_hand_over(const classical_pass *c)
{
    idx n = c->fast->n;
    classical_view k = classical_view_of(c->work, n);
    fast_view v = view(c->fast);
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = one_row(v.adjoint), .left = plain(one_row(k.shift)),
             .right = k.precision);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = k.first, .left = plain(k.drop), .right = k.precision);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v.curvature, .left = transposed(k.precision), .right = k.first,
             .subtract = true);
    return larger(1, c->condition * c->condition / 100);
}
