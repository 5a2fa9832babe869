#include "engine/posterior.h"

bool posterior_open(posterior *ps, engine *e)
{
    if (ps->later.rows.at) return true;
    idx n = e->n, sources = most_flat(e->job) + n, width = sources + e->report.target.size;
    idx rows = 1 + 2 * sources + 3 * n + e->window.p;
    *ps = (posterior){take_map(&e->arena, rows, width), take_map(&e->arena, rows, width),
                      take_matrix(&e->arena, rows, n), arena_take(&e->arena, n, sizeof(bool))};
    return engine_has_memory(e);
}

static void report_lag_one(posterior *ps, engine *e, idx t, const gaussian_map *state, const belief *next,
                           const flat_part *flat)
{
    idx n = e->n, noises = ps->later.noises;
    mat loadings = from(belief_rows(next), 1, 0);
    double *out = share_of(e, e->job->out.lag_one, (e->job->steps - 1) * n * n) + t * n * n;
    flat_find_unknown(flat, n, belief_reach(next), true, e->square, ps->unknown_next);
    MULTIPLY(.rows = noises, .cols = n, .depth = next->flat.count + n, .out = ps->next_state,
             .left = plain(noise_rows(&ps->later)), .right = loadings, .gemm = e->job->gemm);
    MULTIPLY(.rows = n, .cols = n, .depth = noises, .out = e->square, .left = transposed(ps->next_state),
             .right = noise_rows(state), .gemm = e->job->gemm);
    EACH (i, n)
        EACH (j, n) out[i * n + j] = ps->unknown_next[i] || e->report.unknown[j] ? NAN : AT(e->square, i, j);
}

bool posterior_step(posterior *ps, engine *e, idx t, const gaussian_map *link, flat_reach reach, const belief *next,
                    const flat_part *flat)
{
    const ka_job *job = e->job;
    idx q = e->report.target.size, own = link->width - q;
    gaussian_map step = *link;
    if (!wants_covariances(job)) step.noises = ps->later.noises = 0;
    map_compose(&ps->now, &step, &ps->later, job->gemm);
    gaussian_map target = some_of(&ps->now, own, q);
    engine_find_unknown(e, flat, reach, t);
    if (!report_distribution(&e->report, t, t, &target)) return engine_fail(e, KA_OVERFLOW, t);
    if (job->out.lag_one && t + 1 < job->steps) report_lag_one(ps, e, t, &target, next, flat);
    map_compress(&ps->now, own, e->careful.work);
    gaussian_map spare = ps->later;
    ps->later = ps->now, ps->now = spare;
    return true;
}
