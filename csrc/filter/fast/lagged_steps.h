/* The steps of lagged.h. Written once, and compiled for fixed and for general sizes. */
#ifndef KA_FAST_LAGGED_STEPS_H
#define KA_FAST_LAGGED_STEPS_H

#include "filter/fast/backward.h"
#include "filter/fast/forward.h"
#include "filter/fast/lagged.h"

/* Add the step in the view to the block's N and reach. */
INLINE void reach_further(const fast_path *f, idx n, idx p, const fast_view *v, const lag_slot *own,
                          const lag_slot *before, bool covariances)
{
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = own->reach, .left = plain(v->closed_loop), .right = before->reach,
             .gemm = f->gemm);
    if (!covariances) return;
    MULTIPLY(.rows = p, .cols = n, .depth = n, .out = v->extra, .left = plain(v->white), .right = before->reach,
             .gemm = f->gemm);
    EACH (j, p) scale_row(n, row(v->spread, j), v->precision[j], row(v->extra, j));
    MULTIPLY(.rows = n, .cols = n, .depth = p, .out = own->curvature, .start = before->curvature,
             .left = transposed(v->extra), .right = v->spread, .lower = true, .gemm = f->gemm);
    mirror(n, own->curvature);
}

/* result = within - G'N G. Returns whether it stands clear of the rounding in its terms. */
INLINE bool use_later_block(const fast_path *f, idx n, const fast_view *v, const lag_slot *own, mat curvature)
{
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v->scratch, .left = symmetric(curvature), .right = own->link,
             .gemm = f->gemm);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = own->result, .start = own->within, .left = transposed(own->link),
             .right = v->scratch, .subtract = true, .lower = true, .gemm = f->gemm);
    mirror(n, own->result);
    EACH (i, n) v->vector[i] = AT(curvature, i, i);
    propagate_rounding(n, n, v->size, own->size, own->link, v->vector);
    bool sound = true;
    EACH (i, n) sound &= larger(v->floor[i], AT(own->result, i, i)) * f->limit >= v->size[i];
    return sound;
}

INLINE void write_lagged(idx n, const fast_view *v, const lag_slot *own, double *mean, double *cov)
{
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = one_row(v->vector), .start = one_row(own->estimate),
             .left = plain(one_row(v->adjoint)), .right = own->link);
    copy_exactly(n, mean, v->vector);
    if (cov) pack_symmetric(n, cov, own->result);
}

/* The backward pass over the block's first `count` steps. Where it `repeats` the last block's, the means are enough. */
INLINE bool sweep_block(const lagged_pass *g, idx n, idx p, const fast_view *v, idx count, bool covariances,
                        bool repeats)
{
    const fast_path *f = &g->fast;
    mat adjoint = one_row(v->joint), earlier = one_row(v->vector), reach = v->later_cov;
    clear_rows(1, n, adjoint);
    if (!repeats) clear_rows(n, n, v->curvature), copy_rows(n, n, reach, lag_slot_at(g, n, p, -1).reach);
    for (idx place = count - 1; place >= 0; place--) {
        const lag_slot own = lag_slot_at(g, n, p, place);
        MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = earlier, .start = one_row(own.pull), .left = plain(adjoint),
                 .right = own.closed_loop);
        copy_rows(1, n, adjoint, earlier);
        MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = one_row(own.estimate), .start = one_row(own.mean),
                 .left = plain(adjoint), .right = own.cov);
        if (repeats) continue;
        MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v->scratch, .left = plain(reach), .right = own.closed_loop,
                 .gemm = f->gemm);
        copy_rows(n, n, reach, v->scratch);
        MULTIPLY(.rows = n, .cols = n, .depth = n, .out = own.link, .left = plain(reach), .right = own.cov,
                 .gemm = f->gemm);
        if (!covariances) continue;
        fast_view step = *v;
        step.cov = own.cov, step.closed_loop = own.closed_loop, step.white = own.white, step.scaled = own.scaled;
        step.result = own.within, step.size = own.size;
        step_curvature_densely(f, n, p, &step, v->curvature, v->curvature);
        mirror(n, v->curvature);
        if (!smooth_cov(f, n, &step, NULL)) return false;
        EACH (i, n) own.size[i] += AT(own.cov, i, i);
    }
    return true;
}

INLINE idx run_lagged(lagged_pass *g, idx n, idx p, const window *w, idx begin, idx end, const trace *to)
{
    fast_path *f = &g->fast;
    const fast_view parts = fast_view_of(f->work, n, p), *v = &parts;
    const trace out = *to;
    for (idx i = begin; i < end; i++) {
        const double *y = w->cells + i * p;
        double *mean = out.mean + (i - begin) * n, *cov = out.cov + (i - begin) * n * n;
        const lag_slot own = lag_slot_at(g, n, p, g->place), before = lag_slot_at(g, n, p, g->place - 1);
        stage s = stage_in(w, slot_of(w, i), n, p);
        bool regular = is_regular(w, i, p), same = has_same_gain(f, n, v, regular, cov);
        if (!same) refresh_gain(f, n, p, v, s, y, regular, cov, true);
        g->steady = same ? g->steady + 1 : 0;
        const bool repeats = g->steady >= 3 * g->lag; /* a slot's matrices hang on no more than two blocks */
        innovate(f, n, p, v, s, mean, row(w->intercept, i), y);
        unpack(1, n, one_row(own.mean), mean);
        MULTIPLY(.rows = 1, .cols = n, .depth = p, .out = one_row(own.pull), .left = plain(one_row(v->error)),
                 .right = v->scaled);
        MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = one_row(v->adjoint), .start = one_row(v->adjoint),
                 .left = plain(one_row(own.pull)), .right = before.reach);
        if (!repeats) {
            copy_rows(n, n, own.cov, v->cov), copy_rows(n, n, own.closed_loop, v->closed_loop);
            copy_rows(p, n, own.white, v->white), copy_rows(p, n, own.scaled, v->scaled);
            reach_further(f, n, p, v, &own, &before, out.covariances);
        }
        if (g->taken++ >= g->lag) {
            if (out.covariances && !repeats && !use_later_block(f, n, v, &own, own.curvature)) return i;
            write_lagged(n, v, &own, mean, out.covariances ? cov : NULL);
        }
        if (++g->place < g->lag) continue;
        if (!sweep_block(g, n, p, v, g->lag, out.covariances, repeats)) return i;
        clear_rows(1, n, one_row(v->adjoint));
        g->place = 0;
    }
    return -1;
}

#endif
