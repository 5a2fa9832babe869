/* One long series in vector lanes, a stretch of time in each.
 *
 * Most filters forget their start. So each lane but the first starts early from a guess, and its stretch counts if it
 * arrives there with the moments that the lane before ends on. What it wrote on the way, that lane writes over. */
#include "verbs/lanes.h"

enum { FEWEST_STEPS = 4096, TRIAL_STEPS = 256, FIRST_LEAD = 64, STRETCH_IN_LEADS = 16, MOST_MISSES = 3 };
/* Of the deviations, by which two lanes may differ. */
#define MOST_MISMATCH 1e-13

/* Whether the gain would seldom be frozen, which is faster still. */
static bool is_restless(const engine *e)
{
    idx gaps = 0;
    EACH (t, TRIAL_STEPS)
        EACH (j, e->window.p) gaps += !!isnan(datum(&e->window.source, t, j));
    return varies_in_time(&e->job->model) || 64 * gaps >= TRIAL_STEPS;
}

/* Between a lane's moments on arrival and those that the lane before ended on. */
static double mismatch(idx n, lane_moments arrived, lane_moments ended, idx lane)
{
    double worst = 0;
    EACH (i, n) {
        double mean = LANE(ended.mean[i], lane - 1), deviation = sqrt(LANE(ended.cov[lower(i, i)], lane - 1));
        double error = fabs(LANE(arrived.mean[i], lane) - mean);
        if (error != 0) worst = error < INFINITY ? larger(worst, error / (deviation + fabs(mean) / 64)) : INFINITY;
        EACH (j, i + 1) {
            error = fabs(LANE(arrived.cov[lower(i, j)], lane) - LANE(ended.cov[lower(i, j)], lane - 1));
            if (error != 0) worst = larger(worst, error / (deviation * sqrt(LANE(ended.cov[lower(j, j)], lane - 1))));
        }
    }
    return worst;
}

static void run_steps(tile *t, idx first, idx end)
{
    for (idx step = first; step < end && t->sound & 1; step += t->capacity) {
        tile_load(t, step, least(end, step + t->capacity), true);
        tile_forward(t);
        tile_unload(t);
    }
}

/* Move the engine on by as many stretches as count. Returns the mismatch that stopped it, or 0 if all did. */
static double take_stretches(engine *e, tile *t, vec *arrived, idx lead, idx stretch)
{
    const idx n = e->n, steps = lead + stretch;
    const series *s = &e->window.source;
    e->now.total = (deviance){deviance_value(e->now.total), 1};
    EACH (own, LANES) {
        t->lanes[own] = (lane){*s, {e->job->steps, 0, 0, s->result_row}, e->now.step + own * stretch, steps + 1};
        exchange_with_lane(e, own, t->moments, t->total, true, true);
    }
    tile_begin(t);
    t->sound = ALL_LANES;
    run_steps(t, 0, lead);
    copy_vectors(lane_moments_size(n), arrived, t->moments);
    *t->total =
        (lane_deviance){pick(lanes_in(1), t->total->sum, splat(0)), pick(lanes_in(1), t->total->product, splat(1))};
    run_steps(t, lead, steps);

    lane_moments x = lane_moments_at(t->moments, n);
    double misses[LANES] = {0}, total = 0;
    for (idx own = 1; own < LANES; own++) misses[own] = mismatch(n, lane_moments_at(arrived, n), x, own);
    tile_load(t, steps, steps + 1, true);
    int sound = t->sound & move_lanes(n, x, move_in(t, 0), t->limit, t->work);
    vec deviances = lane_deviance_value(*t->total), finite = deviances * splat(0);
    EACH (i, n) finite = add_mul(finite, x.mean[i], splat(0));
    sound &= lane_bits(finite == splat(0));
    idx count = 0;
    for (; count < LANES && sound >> count & 1 && misses[count] <= MOST_MISMATCH; count++)
        total += LANE(deviances, count);
    if (count) {
        exchange_with_lane(e, count - 1, t->moments, t->total, true, false);
        e->now.total = (deviance){total, 1}, e->fast.frozen = e->fast.tabled = false;
        e->now.step += lead + count * stretch, e->tally.steps[KA_LANES_PATH] += lead + count * stretch;
    }
    return count == LANES ? 0 : sound >> count & 1 ? misses[count] : INFINITY;
}

bool filter_in_stretches(engine *e, idx end)
{
    static const ka_extras none;
    const ka_job *job = e->job;
    end = least(least(end, e->window.source.end), job->first > 0 ? job->first : end) - 1;
    if (end - e->now.step < FEWEST_STEPS || !suits_lanes(e, job, &none) || !has_own_gains_in_lanes(e) ||
        e->fast.has_floor || LANES < 4 || !is_restless(e))
        return true;
    if (!filter_until(e, e->now.step + TRIAL_STEPS)) return false;
    arena a = {0};
    tile t;
    tile_open(&t, &a, job, &none, e->fast.limit, NULL, 0);
    vec *arrived = take_vectors(&a, lane_moments_size(e->n));
    for (idx lead = FIRST_LEAD, misses = 0; !a.failed && !e->now.careful && misses < MOST_MISSES;) {
        /* An odd number of vectors keeps the lanes' rows apart in the cache. */
        idx stretch = (least(STRETCH_IN_LEADS * lead, (end - e->now.step - lead) / LANES - LANES) / LANES | 1) * LANES;
        if (stretch < 2 * lead) break;
        double miss = take_stretches(e, &t, arrived, lead, stretch);
        if (!engine_tick(e, LANES * stretch) || !(miss < 0.5)) break;
        if (miss > 0) lead = padded((idx)((double)lead * 1.3 * log(MOST_MISMATCH) / log(miss))), misses++;
    }
    arena_free(&a);
    return e->status.code == KA_OK;
}
