/* Many series, each in a vector lane. One whose opening does not suit lanes takes it alone, on the careful path.
 *
 * Whether a series gets a lane depends only on the job and on its own tile, never on how threads share the series. */
#include "filter/lanes/flat.h"
#include "verbs/lanes.h"

enum { FEWEST_SERIES = 4, MOST_DOUBLES = 1 << 22, LONGEST_OPENING = 128 };

typedef struct {
    engine *e;
    series_verb verb;
    const ka_job *job; /* of all series, where the engine's may be of one */
    const ka_extras *extras;
    tile tile;
    flat_lanes flat; /* if it has any steps */
    bool opens;      /* a series cannot enter a lane at its prior */
    bool goes_back;
    idx tape_steps;   /* the most that a tile can smooth */
    idx table_begin;  /* the first step in the table of shared gains */
    double table_sum; /* their share of the deviance */
    vec *left;        /* what each lane ended its forward pass on: the tile's moments, and its deviance */
    double *adjoint, *curvature;
    const double *shared_score;
} fleet;

static bool can_use_lanes(const fleet *f)
{
    const ka_job *job = f->job;
    if (job->verb == KA_SCORE && (!f->extras->wanted || job->per_step || job->detail == KA_MOMENTS || f->extras->flow))
        return false;
    return f->job->series >= FEWEST_SERIES && (f->job->verb != KA_SMOOTH || f->verb.opening) &&
           suits_lanes(f->e, f->job, f->extras);
}

bool take_opening(engine *e, idx end)
{
    for (idx latest = least(end / 2, e->now.step + LONGEST_OPENING + e->n); e->now.careful && e->now.step < latest;) {
        if (e->job->verb != KA_SMOOTH) {
            if (!filter_until(e, e->now.step + 1)) return false;
        } else if (engine_careful_step(e, NULL, false, e->now.step + 1)) {
            engine_consider_handover(e);
        } else {
            return false;
        }
    }
    return !e->now.careful;
}

/* Filter the job's first series, for its gains. Returns NULL if the fast path does not serve to its end. */
static const double *share_gains(fleet *f)
{
    engine *e = f->e;
    idx n = e->n, p = e->window.p, size = gains_size(n, p), steps = f->job->steps;
    if (steps > MOST_DOUBLES / size) return NULL;
    double *table = take_doubles(&e->arena, steps * size), *covs = take_doubles(&e->arena, e->window.capacity * n * n);
    double *means = take_doubles(&e->arena, e->window.capacity * n);
    if (!engine_open_careful(e) || !engine_has_memory(e)) return NULL; /* for the job's own verb */
    /* It writes no results: the first series may belong to another thread. */
    const ka_job *job = e->job;
    ka_job quiet = *job;
    quiet.verb = KA_LOGLIKE, quiet.out = (ka_results){0};
    e->job = &quiet;
    bool serves = engine_select(e, 0) && engine_start(e, 0) && take_opening(e, steps);
    deviance total = NO_DEVIANCE;
    for (idx t = f->table_begin = e->now.step; serves && t < steps;) {
        serves = engine_load(e, t, t, steps) && engine_fast_steps(e, steps, &(trace){means, covs}) < 0 &&
                 e->status.code == KA_OK;
        for (const double *cov = covs; serves && t < e->now.step; t++, cov += n * n) {
            fast_write_gains(&e->fast, &e->window, t - e->window.first, cov, table + t * size);
            const double *precision = table + t * size + n * n + p * (n + p);
            EACH (j, p)
                if (precision[j] != 0) deviance_add(&total, 1 / precision[j], 0);
        }
    }
    e->job = job;
    f->table_sum = deviance_value(total), f->table_begin *= serves;
    return serves ? table : NULL;
}

static bool open_fleet(fleet *f)
{
    engine *e = f->e;
    const ka_job *job = f->job;
    const ka_model *model = &job->model;
    idx n = e->n, p = e->window.p;
    if (!can_use_lanes(f)) return false;
    /* After shared gains the lanes have no covariance to go on from. */
    const double *table = job->shared && job->first == 0 && !job->out.cov && !job->out.var ? share_gains(f) : NULL;
    if (!table && !has_own_gains_in_lanes(e)) return false;
    f->opens = model->prior_flat.data || model->exact || job->start;
    f->goes_back = job->verb == KA_SMOOTH || job->verb == KA_SCORE;
    f->tape_steps = f->goes_back ? least(job->steps, MOST_DOUBLES / (LANES * tape_size(n, p, table))) : 0;
    if (f->goes_back && f->tape_steps < job->steps && !f->extras->packed) return false;
    const bool opens_in_lanes = f->opens && !model->exact && !job->start && has_own_gains_in_lanes(e);
    if (job->verb == KA_SCORE &&
        ((f->opens && !opens_in_lanes) || (table && !(f->shared_score = score_shared_part(e)))))
        return false;
    tile_open(&f->tile, &e->arena, job, f->extras, e->fast.limit, table, f->tape_steps);
    if (opens_in_lanes) flat_lanes_open(&f->flat, &e->arena, &f->tile);
    f->left = take_vectors(&e->arena, 2 + (table ? n : lane_moments_size(n)));
    f->adjoint = take_doubles(&e->arena, n), f->curvature = take_doubles(&e->arena, n * n);
    return e->status.code == KA_OK && engine_has_memory(e);
}

void exchange_with_lane(engine *e, idx lane, vec *moments, lane_deviance *total, bool with_cov, bool into_lane)
{
    fast_view v = view(&e->fast);
    lane_moments x = lane_moments_at(moments, e->n);
#define MOVE(vector, scalar) (into_lane ? (LANE(vector, lane) = (scalar)) : ((scalar) = LANE(vector, lane)))
    MOVE(total->sum, e->now.total.sum), MOVE(total->product, e->now.total.product);
    EACH (i, e->n) {
        MOVE(x.mean[i], v.mean[i]);
        if (!with_cov) continue;
        if (e->n > 1 || !into_lane) MOVE(x.high[i], v.high[i]), MOVE(x.low[i], v.low[i]);
        EACH (j, into_lane ? i + 1 : e->n) MOVE(x.cov[lower(i, j)], AT(v.cov, i, j));
    }
#undef MOVE
    if (!into_lane && e->n == 1) fast_restart(&e->fast);
}

/* The step at which a series leaves its lane. Before a forecast it takes one gap, so that it ends on a prediction. */
static idx lane_end(const fleet *f, const lane *l)
{
    return f->job->first > 0                                        ? least(l->place.steps, l->place.first + 1)
           : f->job->verb == KA_LOGLIKE || f->job->verb == KA_SCORE ? l->source.end
                                                                    : l->place.steps;
}

static void open_in_engine(fleet *f, idx own)
{
    engine *e = f->e;
    tile *t = &f->tile;
    lane *l = &t->lanes[own];
    idx end = l->steps;
    l->steps = 0;
    if (f->job->verb == KA_SCORE || e->status.code != KA_OK || !engine_select(e, l->source.index) ||
        (e->fast.has_floor && !t->table))
        return;
    if (!engine_start(e, 0) || !take_opening(e, end - (f->job->first > 0)) ||
        (t->table && e->now.step != f->table_begin))
        return;
    if (e->focus && t->mean && f->job->verb != KA_SMOOTH) focus_deliver(e->focus, e->now.step);
    l->begin = e->now.step, l->steps = end - l->begin;
    e->now.total = (deviance){deviance_value(e->now.total), 1};
    exchange_with_lane(e, own, t->moments, t->total, !t->table, true);
}

/* The part of a series that the engine takes after the lane: its forecast, or the smoothing of its opening. */
static bool finish_in_engine(fleet *f, idx own)
{
    engine *e = f->e;
    tile *t = &f->tile;
    const lane *l = &t->lanes[own];
    idx n = e->n;
    if (!engine_select(e, l->source.index)) return false;
    if (f->job->first > 0) {
        e->now = (progress){l->place.first, false, 0, 1, -1, -1, NO_DEVIANCE};
        e->fast.frozen = e->fast.tabled = false;
        exchange_with_lane(e, own, f->left + 2, (lane_deviance *)f->left, !t->table, false);
        if (!filter_until(e, l->place.steps)) return false;
        write_loglike(e);
    } else {
        EACH (i, n) f->adjoint[i] = LANE(t->adjoint[i], own);
        EACH (i, t->table ? 0 : n)
            EACH (j, n) f->curvature[i * n + j] = LANE(t->curvature[lower(i, j)], own);
        if (!f->verb.opening(f->verb.self, e, l->begin, f->adjoint, f->curvature)) return false;
    }
    if (e->focus) focus_deliver(e->focus, f->job->first > 0 ? -1 : l->begin);
    return true;
}

/* The nearest step from `step` on, in this direction, at which a lane's steps or rows end; or else `farthest`. */
static idx next_break(const tile *t, idx step, idx farthest)
{
    if (most(step, farthest) <= t->shortest) return farthest;
    EACH (own, LANES) {
        const lane *l = &t->lanes[own];
        const idx ends[] = {l->steps, least(l->steps, l->source.end - l->begin)};
        EACH (k, 2)
            if (farthest > step ? ends[k] > step && ends[k] < farthest : ends[k] < step && ends[k] > farthest)
                farthest = ends[k];
    }
    return farthest;
}

static int lanes_that_end_at(const tile *t, idx step)
{
    int lanes = 0;
    if (step < t->shortest) return 0;
    UNROLLED (own, LANES) lanes |= (t->lanes[own].steps == step) << own;
    return lanes;
}

/* Each returns the lanes that are still sound. */
static int run_forward(fleet *f, int busy)
{
    tile *t = &f->tile;
    idx steps = t->lanes[t->longest].steps, size = t->table ? t->n : lane_moments_size(t->n);
    int finished = 0;
    t->sound = busy;
    for (idx step = 0, end; step < steps && t->sound; step = end) {
        end = next_break(t, step, least(steps, step + t->capacity));
        tile_load(t, step, end, true);
        tile_forward(t);
        if (!f->goes_back) tile_unload(t);
        if (!engine_tick(f->e, end - step)) return 0;
        int ending = lanes_that_end_at(t, end);
        if (!ending) continue;
        mask ends = lanes_in(ending);
        vec finite = t->total->sum * splat(0);
        EACH (i, t->n) finite = add_mul(finite, t->moments[i], splat(0));
        f->left[0] = pick(ends, t->total->sum, f->left[0]), f->left[1] = pick(ends, t->total->product, f->left[1]);
        EACH (i, f->job->first > 0 ? size : 0) f->left[2 + i] = pick(ends, t->moments[i], f->left[2 + i]);
        finished |= ending & t->sound & lane_bits(finite == splat(0));
        t->sound &= ~ending;
    }
    return finished;
}

static int run_backward(fleet *f, int sound)
{
    tile *t = &f->tile;
    idx steps = 0;
    EACH (own, LANES)
        if (sound >> own & 1) steps = most(steps, t->lanes[own].steps);
    t->sound = 0;
    for (idx end = steps, step; end > 0; end = step) {
        int starting = lanes_that_end_at(t, end);
        mask starts = lanes_in(end == steps ? ALL_LANES : starting);
        EACH (i, t->n) t->adjoint[i] = pick(starts, splat(0), t->adjoint[i]);
        EACH (i, t->table ? 0 : triangle(t->n)) t->curvature[i] = pick(starts, splat(0), t->curvature[i]);
        EACH (i, t->sums && starting ? lane_sums_size(t->n, t->p) : 0) t->sums[i] = pick(starts, splat(0), t->sums[i]);
        t->sound |= starting & sound;
        step = next_break(t, end, most(0, end - t->capacity));
        tile_load(t, step, end, false);
        if (t->sums) tile_score(t);
        else tile_backward(t), tile_unload(t);
        if (!engine_tick(f->e, end - step)) return 0;
    }
    return t->sound;
}

static bool run_alone(fleet *f, idx index)
{
    engine *e = f->e;
    if (e->status.code != KA_OK || !engine_select(e, index) || !f->verb.alone(f->verb.self, e)) return false;
    if (e->focus) focus_deliver(e->focus, -1);
    return true;
}

/* Set the lanes for the turns from `first` on. Returns whether they are worth a tile, which costs as much as its
 * longest series. */
static bool fill_lanes(fleet *f, idx first)
{
    idx longest = 0, total = 0;
    EACH (own, LANES) {
        lane *l = &f->tile.lanes[own];
        l->begin = l->steps = 0;
        if (first + own >= f->job->series) continue;
        idx index = series_in_turn(f->extras, first + own);
        const series s = series_at(f->job, index); /* a copy of the whole would wait for its own stores */
        l->source.model = s.model, l->source.data = s.data, l->source.index = index, l->source.cells = s.cells;
        l->place = place_of(f->job, f->extras, index);
        l->source.end = f->job->first > 0 ? least(s.end, l->place.first) : s.end;
        l->steps = lane_end(f, l);
        longest = most(longest, l->steps), total += l->steps;
        if (!f->extras->order || first + LANES + own >= f->job->series) continue;
        index = series_in_turn(f->extras, first + LANES + own); /* the hardware cannot guess the next tile's */
        tile_fetch(&f->tile, &(lane){series_at(f->job, index), place_of(f->job, f->extras, index)});
    }
    return (f->tile.table || 3 * total >= LANES * longest) && (!f->goes_back || longest <= f->tape_steps);
}

/* Of the lanes from `begin` up to `end`. Returns those whose series are done. */
static int run_tile(fleet *f, idx begin, idx end)
{
    tile *t = &f->tile;
    int busy = 0;
    EACH (own, LANES) {
        lane *l = &t->lanes[own];
        if (own < begin || own >= end || (f->job->first > 0 && l->place.first == l->place.steps)) l->steps = 0;
        busy |= (l->steps > 0) << own;
    }
    const int opened =
        busy && f->flat.most_steps ? flat_lanes_forward(&f->flat, t, f->table_begin, 1 + (f->job->first > 0)) : 0;
    EACH (own, f->opens ? LANES : 0) {
        if ((busy & ~opened) >> own & 1) open_in_engine(f, own);
        if (!t->lanes[own].steps) busy &= ~(1 << own);
    }
    if (!busy || f->e->status.code != KA_OK) return 0;
    tile_begin(t);
    if (!f->opens) tile_read_prior(t);
    int sound = run_forward(f, busy);
    if (f->goes_back && sound) sound = run_backward(f, sound);
    if (f->goes_back && sound & opened) sound &= ~opened | flat_lanes_backward(&f->flat, t, sound & opened);
    if (t->sums && sound) sound = write_lane_scores(t, f->shared_score, sound);
    vec deviances = lane_deviance_value((lane_deviance){f->left[0] + splat(t->table ? f->table_sum : 0), f->left[1]});
    EACH (own, LANES) {
        const lane *l = &t->lanes[own];
        if (!(sound >> own & 1)) continue;
        f->e->tally.steps[KA_LANES_PATH] += l->steps + (opened >> own & 1 ? l->begin : 0);
        if (f->job->out.loglike) f->job->out.loglike[l->source.index] = 0 - LANE(deviances, own) / 2;
        bool has_more = f->job->first > 0 || (f->job->verb == KA_SMOOTH && l->begin > 0 && !(opened >> own & 1));
        if (has_more && (f->e->status.code != KA_OK || !finish_in_engine(f, own))) sound &= ~(1 << own);
    }
    return sound;
}

void run_many(engine *e, idx begin, idx end, series_verb verb)
{
    fleet f = {e, verb, e->focus ? e->focus->whole : e->job, e->extras};
    bool lanes = begin < end && open_fleet(&f);
    while (begin < end) {
        idx first = begin - begin % LANES, stop = least(end, first + LANES);
        int done = lanes && fill_lanes(&f, first) ? run_tile(&f, begin - first, stop - first) : 0;
        for (; begin < stop; begin++)
            if (!(done >> (begin - first) & 1) && !run_alone(&f, series_in_turn(f.extras, begin))) return;
    }
}
