/* Cutting a series into stretches, and checking that they join up. */
#include "verbs/stretches/stretch.h"

enum { FEWEST_STEPS = 4096, SAMPLE_STEPS = 256, FIRST_LEAD = 32, FEWEST_LEADS = 32, MOST_DOUBLES = 1 << 23 };
/* Multiplications that are worth two threads. */
#define WORK_FOR_THREADS 8e6
/* Of the predicted deviations, by which two stretches may differ: in what they predict, and what they smooth. */
#define MOST_MISMATCH 1e-13
#define MOST_SMOOTHED_MISMATCH 1e-12

/* Whether the gain would seldom be frozen, which is faster than lanes. */
static bool is_restless(const engine *e, idx first)
{
    idx gaps = 0;
    EACH (t, SAMPLE_STEPS)
        EACH (j, e->window.p) gaps += !!isnan(datum(&e->window.source, first + t, j));
    return varies_in_time(&e->job->model) || 64 * gaps >= SAMPLE_STEPS;
}

static bool wants_lanes(const engine *e, idx first)
{
    return LANES >= 4 && suits_lanes(e, e->job, no_extras()) && has_own_gains_in_lanes(e) && !e->fast.has_floor &&
           is_restless(e, first);
}

static bool is_worth_cutting(const engine *e, idx first, idx end)
{
    const double m = (double)(e->n + e->window.p), work = (double)(end - first) * m * m * (double)(e->n + 2);
    if (end - first < FEWEST_STEPS || e->job->precision == KA_CAREFUL || needs_noise_sources(e->job)) return false;
    return (e->extras->share && work >= WORK_FOR_THREADS) || wants_lanes(e, first);
}

static double deviation_in(const engine *e, const double *state, idx i)
{
    return sqrt(larger(fast_state_in((double *)state, e->n).cov[i * e->n + i], view(&e->fast).floor[i]));
}

static double worse(double worst, double error, double scale)
{
    return error == 0 ? worst : fabs(error) < INFINITY ? larger(worst, fabs(error) / scale) : INFINITY;
}

static double mismatch(const engine *e, const double *one, const double *other)
{
    const idx n = e->n;
    const fast_state a = fast_state_in((double *)one, n), b = fast_state_in((double *)other, n);
    double worst = 0;
    EACH (i, n) {
        double deviation = deviation_in(e, one, i);
        worst = worse(worst, a.mean[i] - b.mean[i], deviation + fabs(a.mean[i]) / 64);
        EACH (j, i + 1) worst = worse(worst, a.cov[i * n + j] - b.cov[i * n + j], deviation * deviation_in(e, one, j));
    }
    return worst;
}

/* More rows can only lower a covariance, so the variances bound the rest. */
static bool agrees_with_next(const engine *e, const stretch *s)
{
    const double *own = s->closing, *next = s[1].opening;
    double worst = 0;
    EACH (i, e->n) {
        double deviation = deviation_in(e, s->ended, i);
        worst = worse(worst, own[i] - next[i], deviation + fabs(own[i]) / 64);
        worst = worse(worst, own[e->n + i] - next[e->n + i], deviation * deviation);
    }
    return worst <= MOST_SMOOTHED_MISMATCH;
}

static double *take_states(arena *a, idx count, idx n) { return take_doubles(a, count * stored_fast_size(n)); }

/* Try in the middle of the series how soon the filter forgets. Returns 0 if that is not soon enough. */
static idx find_lead(plan *p, engine *e, arena *a)
{
    const idx n = e->n, middle = (p->first + p->end) / 2;
    double *guess = take_states(a, 1, n), *late = take_states(a, 1, n), *early = take_states(a, 1, n);
    if (a->failed) return 0;
    copy_exactly(stored_fast_size(n), guess, p->start);
    p->guess = guess;
    for (double lead = FIRST_LEAD; lead * FEWEST_LEADS <= (double)(p->end - p->first);) {
        if (!run_quietly(e, guess, middle - (idx)lead, middle)) return 0;
        engine_export(e, late);
        if (!run_quietly(e, guess, middle - 2 * (idx)lead, middle)) return 0;
        engine_export(e, early), engine_export(e, guess);
        /* Its covariance has settled, but a mean from there would flatter the next try. */
        copy_exactly(n, fast_state_in(guess, n).mean, fast_state_in((double *)p->start, n).mean);
        double miss = mismatch(e, early, late);
        if (miss <= MOST_MISMATCH) return (idx)(1.25 * lead);
        lead *= miss < 0.01 ? smaller(4, 1.1 * log(MOST_MISMATCH) / log(miss)) : 4;
    }
    return 0;
}

static void add_stretch(plan *p, idx *step, idx length)
{
    if (p->stretches) p->stretches[p->count] = (stretch){*step, *step + length};
    p->count++, *step += length, p->longest = most(p->longest, length);
}

/* Without `stretches` it only counts them. */
static void cut(plan *p)
{
    const engine *e = p->leader;
    const idx n = e->n, lead = p->lead;
    idx step = p->first, most_in_lane = (p->smooths ? 12 : 32) * lead, alone = 64 * lead;
    p->count = p->tiles = 0;
    if (wants_lanes(e, p->first) &&
        (!p->smooths || 14 * lead * LANES * tape_size(n, e->window.p, false) <= MOST_DOUBLES)) {
        add_stretch(p, &step, lead);
        for (;; p->tiles++) { /* an odd number of vectors keeps the lanes' rows apart in the cache */
            idx length = (least(most_in_lane, (p->end - lead - step) / LANES - LANES) / LANES | 1) * LANES;
            if (length < lead) break;
            EACH (own, LANES) add_stretch(p, &step, length);
        }
    }
    alone = most(alone, p->smooths && !smooths_in_place(e->job) ? (1 << 17) / (n + n * n) : (p->end - step) / 16);
    for (idx left = most(1, (p->end - step) / alone / 2 * 2); left > 0; left--)
        add_stretch(p, &step, (p->end - step) / left);
}

/* A task is a tile, or a stretch alone. */
static void take_tasks(void *context, int64_t begin, int64_t end)
{
    const plan *p = context;
    worker k;
    for (idx task = worker_open(&k, p) ? begin : end; task < end; task++) {
        stretch *s = p->stretches + task + least(most(0, task - 1), p->tiles) * (LANES - 1);
        if (task > 0 && task <= p->tiles) take_stretches_abreast(&k, s);
        else
            take_stretch(&k, s, task ? p->guess : p->start, task ? s->first - p->lead : s->first,
                         least(p->end, s->end + p->lead));
    }
    worker_close(&k);
}

/* Take the steps from the engine's up to `end`, in stretches that are still to be checked. False if it would not pay.
 */
static bool take_stretches(plan *p, engine *e, arena *a, idx end)
{
    const idx n = e->n;
    double *start = take_states(a, 1, n);
    *p = (plan){e, e->now.step, end, 0, e->job->verb == KA_SMOOTH, start};
    p->adjoint = take_doubles(a, n), p->curvature = take_doubles(a, n * n);
    if (a->failed) return false;
    engine_export(e, start);
    worker k;
    if (worker_open(&k, p)) p->lead = find_lead(p, &k.engine, a);
    worker_close(&k);
    if (!p->lead) return false;
    cut(p);
    if (p->count < 2 || (p->smooths && !smooths_in_place(e->job) && p->longest * (n + n * n) > MOST_DOUBLES))
        return false;
    if (!(p->stretches = arena_take(a, p->count, sizeof(stretch)))) return false;
    cut(p);
    EACH (i, p->count) {
        stretch *s = &p->stretches[i];
        s->arrived = take_states(a, 1, n), s->ended = take_states(a, 1, n);
        if (p->smooths) s->opening = take_doubles(a, 2 * n), s->closing = take_doubles(a, 2 * n);
    }
    if (a->failed) return false;
    const idx tasks = p->count - p->tiles * (LANES - 1);
    if (e->extras->share) e->extras->share(e->job->context, tasks, take_tasks, p);
    else take_tasks(p, 0, tasks);
    return true;
}

static void count_stretch(engine *e, const stretch *s)
{
    e->now.total.sum += s->deviance;
    e->tally.steps[s->in_lane ? KA_LANES_PATH : KA_FAST_PATH] += s->end - s->first;
}

bool filter_in_stretches(engine *e, idx end)
{
    const ka_job *job = e->job;
    end = least(least(end, e->window.source.end), job->first > 0 ? job->first : end) - 1;
    if (!is_worth_cutting(e, e->now.step, end) || !take_opening(e, end)) return e->status.code == KA_OK;
    arena a = {0};
    plan p;
    double *state = take_states(&a, 1, e->n);
    for (idx i = 0, count = take_stretches(&p, e, &a, end) ? p.count : 0; i < count && e->status.code == KA_OK; i++) {
        const stretch *s = &p.stretches[i];
        if (!e->now.careful) engine_export(e, state);
        if (e->now.careful || !s->sound || !(mismatch(e, state, s->arrived) <= MOST_MISMATCH)) {
            filter_until(e, s->end);
            continue;
        }
        progress now = e->now;
        engine_import(e, s->ended);
        e->now = now, e->now.step = s->end;
        count_stretch(e, s);
    }
    arena_free(&a);
    return e->status.code == KA_OK;
}

/* Do again what does not join up: from the true start, and then with more of the later rows. False if that is too much.
 */
static bool mend(const plan *p, worker *k)
{
    const engine *e = p->leader;
    idx spare = (p->end - p->first) / 2;
    EACH (i, p->count) {
        stretch *s = &p->stretches[i];
        if (i > 0 && !(s->sound && mismatch(e, s[-1].ended, s->arrived) <= MOST_MISMATCH))
            take_stretch(k, s, s[-1].ended, s->first, least(p->end, s->end + p->lead));
        if (!s->sound) return false;
    }
    for (idx i = p->count - 2; i >= 0; i--) {
        stretch *s = &p->stretches[i];
        for (idx trail = 4 * p->lead; !agrees_with_next(e, s); trail *= 4) {
            if ((spare -= s->end - s->first + trail) < 0 || trail * (e->n + e->n * e->n) > MOST_DOUBLES) return false;
            take_stretch(k, s, i ? s[-1].ended : p->start, s->first, least(p->end, s->end + trail));
            if (!s->sound) return false;
        }
    }
    return true;
}

bool smooth_in_stretches(engine *e, series_verb verb)
{
    const ka_job *job = e->job;
    if (job->later || job->start || job->out.lag_one || job->steps > e->window.source.end) return false;
    if (!is_worth_cutting(e, 0, job->steps) || !engine_start(e, 0) || !take_opening(e, job->steps)) return false;
    arena a = {0};
    plan p;
    worker k = {0};
    bool done = take_stretches(&p, e, &a, job->steps) && worker_open(&k, &p) && mend(&p, &k);
    worker_close(&k);
    EACH (i, done ? p.count : 0) count_stretch(e, &p.stretches[i]);
    if (done) write_loglike(e);
    done = done && (p.first == 0 || verb.opening(verb.self, e, p.first, p.adjoint, p.curvature));
    arena_free(&a);
    return done;
}
