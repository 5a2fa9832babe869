/* LANES stretches side by side. */
#include "verbs/stretches/stretch.h"

static bool run_forward(worker *k, idx first, idx end, bool reports)
{
    tile *t = &k->tile;
    for (idx step = first; step < end && t->sound; step += t->capacity) {
        tile_load(t, step, least(end, step + t->capacity), true);
        tile_forward(t);
        if (reports) tile_unload(t);
    }
    return t->sound && engine_tick(&k->engine, LANES * (end - first));
}

/* Write each lane's predicted state at this step. */
static void note_states(worker *k, idx step, stretch *s, bool has_ended)
{
    tile *t = &k->tile;
    const idx n = t->n;
    copy_vectors(lane_moments_size(n), k->moved, t->moments);
    tile_load(t, step, step + 1, true);
    t->sound &= move_lanes(n, lane_moments_at(k->moved, n), move_in(t, 0), t->limit, t->work);
    vec deviances = lane_deviance_value(*t->total), finite = deviances * splat(0);
    EACH (i, n) finite = add_mul(finite, k->moved[i], splat(0));
    t->sound &= lane_bits(finite == splat(0));
    EACH (own, LANES) {
        exchange_with_lane(&k->engine, own, k->moved, t->total, true, false);
        engine_export(&k->engine, has_ended ? s[own].ended : s[own].arrived);
        s[own].deviance = LANE(deviances, own);
    }
    *t->total = (lane_deviance){splat(0), splat(1)};
}

/* Smooth the steps from `first` up to `end`, and note the first one's moments. */
static void run_backward(tile *t, idx first, idx end, stretch *s, bool is_own)
{
    const idx n = t->n;
    for (; end > first; end = t->first) {
        tile_load(t, most(first, end - t->capacity), end, false);
        tile_backward(t);
        if (is_own) tile_unload(t);
    }
    EACH (own, LANES) {
        double *edge = is_own ? s[own].opening : s[own].closing;
        EACH (i, n) {
            edge[i] = LANE(t->mean[i], own);
            edge[n + i] = t->cov ? LANE(t->cov[i * n + i], own) : t->var ? LANE(t->var[i], own) : 0;
        }
    }
}

void take_stretches_abreast(worker *k, stretch *s)
{
    const plan *p = k->plan;
    engine *e = &k->engine;
    tile *t = &k->tile;
    const idx n = e->n, lead = p->lead, end = lead + s->end - s->first;
    if (!k->moved) {
        tile_open(t, &e->arena, e->job, no_extras(), e->fast.limit, NULL, p->smooths ? p->longest + 2 * lead : 0);
        k->moved = take_vectors(&e->arena, lane_moments_size(n));
    }
    if (!engine_has_memory(e) || !run_quietly(e, p->guess, 0, 0)) return;
    e->fast.frozen = false;
    EACH (own, LANES) {
        const series *source = &e->window.source;
        t->lanes[own] = (lane){*source, {e->job->steps, 0, 0, source->result_row}, s[own].first - lead, end + lead};
        exchange_with_lane(e, own, t->moments, t->total, true, true);
    }
    tile_begin(t);
    t->sound = ALL_LANES;
    if (!run_forward(k, 0, lead, false)) return;
    note_states(k, lead, s, false);
    if (!run_forward(k, lead, end, !p->smooths)) return;
    note_states(k, end, s, true);
    if (p->smooths) {
        if (!run_forward(k, end, end + lead, false)) return;
        splat_each(n, t->adjoint, NULL), splat_each(triangle(n), t->curvature, NULL);
        run_backward(t, end, end + lead, s, false);
        run_backward(t, lead, end, s, true);
    }
    EACH (own, LANES) s[own].in_lane = true, s[own].sound = t->sound >> own & 1;
}
