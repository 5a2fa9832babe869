/* Setting the fixed lag up and ending it, and its kernel for sizes that are known only at run time. */
#include "filter/fast/lagged_steps.h"

idx general_lagged(lagged_pass *g, const window *w, idx begin, idx end, const trace *out)
{
    return run_lagged(g, g->fast.n, g->fast.p, w, begin, end, out);
}

void lagged_open(lagged_pass *g, arena *a, const fast_path *f, idx lag)
{
    *g = (lagged_pass){*f, fixed_lagged(f->n, f->p), lag};
    g->kernel = g->kernel ? g->kernel : general_lagged;
    g->fast.work = take_doubles(a, fast_work_size(f->n, f->p));
    g->slots = arena_take(a, 1 + lag, (size_t)lag_slot_size(f->n, f->p) * sizeof(double));
    EACH (i, a->failed ? 0 : f->n) AT(lag_slot_at(g, f->n, f->p, -1).reach, i, i) = 1;
}

void lagged_start(lagged_pass *g, const fast_path *f)
{
    double *work = g->fast.work;
    g->fast = *f, g->fast.work = work;
    copy_rows(1, f->n, one_row(view(&g->fast).floor), one_row(view(f).floor));
    fast_turn_back(&g->fast);
    g->taken = g->place = g->steady = 0;
}

bool lagged_finish(lagged_pass *g, idx back, const trace *out)
{
    const idx n = g->fast.n, p = g->fast.p;
    const fast_view v = view(&g->fast);
    if (back == g->place) { /* the last block, which no rows follow */
        if (!sweep_block(g, n, p, &v, g->place, out->covariances, false)) return false;
        clear_rows(1, n, one_row(v.adjoint));
    }
    const lag_slot own = lag_slot_at(g, n, p, (g->place + g->lag - back) % g->lag);
    const mat curvature = lag_slot_at(g, n, p, back > g->place ? g->place - 1 : -1).curvature;
    if (out->covariances && !use_later_block(&g->fast, n, &v, &own, curvature)) return false;
    write_lagged(n, &v, &own, out->mean, out->covariances ? out->cov : NULL);
    return true;
}
