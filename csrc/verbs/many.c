/* Many series: each takes its careful opening alone, and the fast path in a vector lane.
 *
 * Whether a series gets a lane depends only on the job and on its own tile, never on how threads share the series. */
#include "filter/lanes/lanes.h"
#include "verbs/verbs.h"

enum { FEWEST_SERIES = 4, MOST_DOUBLES = 1 << 22, LONGEST_OPENING = 128 };

typedef struct {
    engine *e;
    series_verb verb;
    tile tile;
    idx steps;        /* the lanes' share: up to the job's end, or to the first step that is reported */
    idx table_begin;  /* the first step in the table of shared gains */
    double table_sum; /* their share of the deviance */
    double *adjoint, *curvature;
} fleet;

static bool can_use_lanes(const engine *e)
{
    const ka_job *job = e->job;
    const ka_results *out = &job->out;
    bool plain_results = job->first > 0 || job->target == KA_STATE;
    bool extras = out->step_loglike || out->white || out->lag_one || job->later || job->data.first;
    return job->series >= FEWEST_SERIES && job->precision != KA_CAREFUL && plain_results && !extras &&
           !needs_noise_sources(job) && !e->window.projects;
}

/* Returns whether the series reaches the fast path soon enough. */
static bool take_opening(engine *e, idx end)
{
    if (!engine_start(e, 0)) return false;
    for (idx latest = least(end / 2, LONGEST_OPENING + e->n); e->now.careful && e->now.step < latest;) {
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
    idx n = e->n, p = e->window.p, size = gains_size(n, p);
    if (f->steps > MOST_DOUBLES / size) return NULL;
    double *table = take_doubles(&e->arena, f->steps * size),
           *covs = take_doubles(&e->arena, e->window.capacity * n * n);
    double *means = take_doubles(&e->arena, e->window.capacity * n);
    if (!engine_has_memory(e)) return NULL;
    /* It writes no results: the first series may belong to another thread. */
    const ka_job *job = e->job;
    ka_job quiet = *job;
    quiet.verb = KA_LOGLIKE, quiet.out = (ka_results){0};
    e->job = &quiet;
    engine_select(e, 0);
    bool serves = take_opening(e, f->steps);
    deviance total = NO_DEVIANCE;
    for (idx t = f->table_begin = e->now.step; serves && t < f->steps;) {
        serves = engine_load(e, t, t, f->steps) && engine_fast_steps(e, f->steps, &(trace){means, covs}) < 0 &&
                 e->status.code == KA_OK;
        for (const double *cov = covs; serves && t < e->now.step; t++, cov += n * n) {
            fast_write_gains(&e->fast, &e->window, t - e->window.first, cov, table + t * size);
            const double *precision = table + t * size + n * n + p * (n + p);
            EACH (j, p)
                if (precision[j] != 0) deviance_add(&total, 1 / precision[j], 0);
        }
    }
    e->job = job;
    f->table_sum = deviance_value(total);
    return serves ? table : NULL;
}

static bool open_fleet(fleet *f)
{
    engine *e = f->e;
    const ka_job *job = e->job;
    idx n = e->n, p = e->window.p;
    f->steps = job->first > 0 ? job->first : job->steps;
    if (!can_use_lanes(e)) return false;
    /* After shared gains the lanes have no covariance to go on from. */
    const double *table = job->shared && job->first == 0 && !job->out.cov && !job->out.var ? share_gains(f) : NULL;
    if (!table && (!lanes_have_shape(n, p) || LANES == 1 || (e->window.varies && !job->model.independent)))
        return false;
    if (job->verb == KA_SMOOTH && job->steps > MOST_DOUBLES / (LANES * lanes_tape_size(n, p, table))) return false;
    tile_open(&f->tile, &e->arena, job, e->fast.limit, table);
    f->adjoint = take_doubles(&e->arena, n), f->curvature = take_doubles(&e->arena, n * n);
    return e->status.code == KA_OK && engine_has_memory(e);
}

/* Move a filter between the engine and a lane. */
static void exchange(fleet *f, idx lane, bool into_lane)
{
    engine *e = f->e;
    tile *t = &f->tile;
    fast_view v = view(&e->fast);
#define MOVE(vector, scalar) (into_lane ? (LANE(vector, lane) = (scalar)) : ((scalar) = LANE(vector, lane)))
    MOVE(*t->sum, e->now.total.sum), MOVE(*t->product, e->now.total.product);
    EACH (i, e->n) {
        MOVE(t->mean[i], v.mean[i]), MOVE(t->high[i], v.high[i]), MOVE(t->low[i], v.low[i]);
        if (!t->table)
            EACH (j, e->n)
                MOVE(t->cov[i * e->n + j], AT(v.cov, into_lane ? most(i, j) : i, into_lane ? least(i, j) : j));
    }
#undef MOVE
}

static bool enter_lane(fleet *f, idx lane, idx index)
{
    engine *e = f->e;
    tile *t = &f->tile;
    engine_select(e, index);
    idx end = least(f->steps, forward_end(e));
    if ((e->fast.has_floor && !t->table) || !take_opening(e, end) || (t->table && e->now.step != f->table_begin))
        return false;
    t->begin[lane] = e->now.step, t->end[lane] = end;
    t->first = least(t->first, e->now.step), t->last = most(t->last, end);
    exchange(f, lane, true);
    EACH (j, t->p) LANE(t->cell_noise[j], lane) = e->fast.cell_noise[j];
    return true;
}

/* Returns false if the series must be done again, alone. */
static bool leave_lane(fleet *f, idx lane)
{
    engine *e = f->e;
    tile *t = &f->tile;
    idx n = e->n;
    double finite = 0 * LANE(*t->sum, lane);
    EACH (i, n) finite += 0 * LANE(t->mean[i], lane);
    if (LANE(*t->lost, lane) != 0 || finite != 0) return false;
    engine_select(e, t->source[lane].index);
    e->now = (progress){t->end[lane], false, 0, 1, -1, -1, NO_DEVIANCE};
    e->fast.frozen = e->fast.tabled = false;
    exchange(f, lane, false);
    if (t->table) e->now.total.sum += f->table_sum;
    if (e->job->first > 0 && !filter_until(e, e->job->steps)) return false;
    write_loglike(e);
    if (e->job->verb != KA_SMOOTH || t->begin[lane] == 0) return true;
    EACH (i, n) f->adjoint[i] = LANE(t->adjoint[i], lane);
    if (!t->table)
        EACH (i, n * n) f->curvature[i] = LANE(t->curvature[i], lane);
    return f->verb.opening(f->verb.self, e, t->begin[lane], f->adjoint, f->curvature);
}

static bool any_lane_is_sound(const tile *t)
{
    EACH (lane, LANES)
        if (t->begin[lane] < t->end[lane] && LANE(*t->lost, lane) == 0) return true;
    return false;
}

static bool run_lanes(fleet *f)
{
    tile *t = &f->tile;
    idx run = most(8, 4096 / (t->n * t->n));
    *t->lost = splat(0);
    tile_begin(t);
    for (idx step = t->first, length = 8; step < t->last && any_lane_is_sound(t); step += length, length = run) {
        lanes_forward(t, step, least(t->last, step + length));
        if (!engine_tick(f->e, length)) return false;
    }
    if (t->job->verb != KA_SMOOTH) return true;
    EACH (i, t->n) t->adjoint[i] = splat(0);
    if (!t->table)
        EACH (i, t->n * t->n) t->curvature[i] = splat(0);
    for (idx end = t->last; end > t->first && any_lane_is_sound(t); end -= run) {
        lanes_backward(t, most(t->first, end - run), end);
        if (!engine_tick(f->e, run)) return false;
    }
    return true;
}

/* A tile costs as much as its longest series. */
static bool is_worth_a_tile(const fleet *f, idx first)
{
    const ka_job *job = f->e->job;
    idx longest = 0, total = 0;
    for (idx index = first; index < least(first + LANES, job->series); index++) {
        idx length = job->verb == KA_LOGLIKE ? series_at(job, index).end : f->steps;
        longest = most(longest, length), total += length;
    }
    return f->tile.table || 3 * total >= LANES * longest;
}

static bool run_alone(fleet *f, idx index)
{
    if (f->e->status.code != KA_OK) return false;
    engine_select(f->e, index);
    return f->verb.alone(f->verb.self, f->e);
}

static bool run_tile(fleet *f, idx first, idx begin, idx end)
{
    tile *t = &f->tile;
    bool in_lane[LANES];
    t->first = f->steps, t->last = 0;
    EACH (lane, LANES) {
        idx index = first + lane;
        bool mine = index >= begin && index < end;
        t->source[lane] = series_at(t->job, mine ? index : begin);
        t->begin[lane] = t->end[lane] = 0;
        LANE(*t->product, lane) = 1;
        in_lane[lane] = mine && f->e->status.code == KA_OK && enter_lane(f, lane, index);
    }
    if (f->e->status.code != KA_OK || !run_lanes(f)) return false;
    for (idx index = begin; index < end; index++)
        if (!(in_lane[index - first] && leave_lane(f, index - first)) && !run_alone(f, index)) return false;
    return true;
}

void run_many(engine *e, idx begin, idx end, series_verb verb)
{
    fleet f = {.e = e, .verb = verb};
    bool lanes = begin < end && open_fleet(&f);
    while (begin < end) {
        idx first = begin - begin % LANES, stop = least(end, first + LANES);
        if (lanes && is_worth_a_tile(&f, first)) {
            if (!run_tile(&f, first, begin, stop)) return;
            begin = stop;
        }
        for (; begin < stop; begin++)
            if (!run_alone(&f, begin)) return;
    }
}
