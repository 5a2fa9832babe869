#include "engine/engine.h"

#include "filter/careful/evidence.h"
#include "base/interruption.h"
#include "linalg/factor.h"

/* The largest ratio of a state's share of a cell's variance to the cell's noise. */
#define MOST_VAGUENESS 1e19
enum { MOST_PATIENCE = 4096, STEPS_TO_SETTLE = 32 };

bool engine_fail(engine *e, ka_code code, idx step)
{
    e->status = (ka_status){code, e->window.source.index, step};
    return false;
}

void engine_doubt(engine *e, ka_doubt_kind kind, idx step, idx state)
{
    if (e->doubt.kind == KA_NO_DOUBT) e->doubt = (ka_doubt){kind, e->window.source.index, step, state};
}

static void doubt_flat_state(engine *e, const flat_part *flat, idx step, idx doubtful)
{
    if (doubtful < 0) return;
    const double *is_flat = entry(&e->window.source, &e->job->model.prior_flat, 0);
    idx state = doubtful;
    if (is_flat && flat->count < e->n)
        for (idx i = 0; i <= state && state + 1 < e->n; i++) state += is_flat[i] == 0;
    engine_doubt(e, flat_pivot(flat, doubtful) == 0 ? KA_FAINTLY_SEEN : KA_BARELY_DETERMINED, step, state);
}

void engine_check_flat(engine *e, const flat_part *flat, idx step, bool complete)
{
    if (e->doubt.kind == KA_NO_DOUBT) doubt_flat_state(e, flat, step, flat_find_doubtful(flat, complete));
}

void engine_find_unknown(engine *e, const flat_part *flat, flat_reach reach, idx step)
{
    const estimand *target = &e->report.target;
    idx overlooked = flat_find_unknown(flat, target->size, reach, !target->readout.at, e->square, e->report.unknown);
    if (step >= 0) doubt_flat_state(e, flat, step, overlooked);
}

void engine_check_growth(engine *e, idx step, double most_growth)
{
    idx state = find_growth(&e->belief, most_growth);
    if (state >= 0) engine_doubt(e, KA_UNSTABLE_SEGMENT, step, state);
}

bool engine_has_memory(engine *e) { return !e->arena.failed || engine_fail(e, KA_NO_MEMORY, 0); }

/* The share of the first `rows` rows that miss some of their cells, or with `or_all`, any. A stream cannot know. */
static double share_with_gaps(const ka_job *job, idx rows, bool or_all)
{
    if (!job->data.steps || !job->series) return 1;
    series s = series_at(job, 0);
    idx p = job->model.outputs, found = 0;
    rows = least(rows, s.end - s.data->first);
    EACH (i, rows) {
        idx missing = 0;
        EACH (j, p) missing += !!isnan(datum(&s, s.data->first + i, j));
        found += missing > 0 && (or_all || missing < p);
    }
    return (double)found / (double)most(1, rows);
}

/* The score's lift costs about p² n a step. Without it a step costs p³, but only until the gain has settled, which it
 * must do at the start and after each gap. */
static bool is_worth_a_lift(const ka_job *job)
{
    const ka_model *m = &job->model;
    if (!m->independent || m->outputs <= 2 * m->states) return false;
    if (varies_in_time(m)) return true;
    double upsets = share_with_gaps(job, 512, true) + 1 / (double)most(1, job->steps - job->data.first);
    return STEPS_TO_SETTLE * upsets * (double)m->outputs > (double)m->states;
}

static bool wants_projection(const ka_job *job)
{
    const ka_model *model = &job->model;
    bool needs_cells = needs_noise_sources(job) || job->out.white || job->verb == KA_SIMULATE;
    /* It costs about as much as three cells, unless it leads to a kernel of fixed size. */
    idx too_few = model->states <= 4 ? 4 : model->states + 3;
    if (needs_cells || model->exact || model->cross_cov.data || model->outputs <= too_few) return false;
    if (job->verb == KA_SCORE) return is_worth_a_lift(job);
    if (2 * model->outputs > 3 * model->states) return true;
    /* So few cells repay it only if it seldom has to be made anew. */
    return !model->observation.per_step && !model->obs_cov.per_step && share_with_gaps(job, 32, false) <= 0.25;
}

bool engine_open(engine *e, const ka_job *job)
{
    idx n = job->model.states;
    *e = (engine){.job = job, .extras = no_extras(), .n = n};
    window_open(&e->window, &e->arena, &job->model, job->steps, wants_projection(job));
    fast_open(&e->fast, &e->arena, n, e->window.p, job);
    if (job->out.mean) report_open(&e->report, &e->arena, job, &e->window.source);
    return engine_has_memory(e);
}

bool engine_open_careful(engine *e)
{
    if (e->careful_is_open) return true;
    const ka_job *job = e->job;
    idx n = e->n, p = e->window.p, d = most_flat(job), q = most(n, job->out.mean ? target_size(job) : 0);
    belief_open(&e->belief, &e->arena, n, d);
    if (job->verb == KA_SCORE) belief_open(&e->unfolded, &e->arena, n, d);
    careful_open(&e->careful, &e->arena, n, most(n, p), job->model.outputs, d, q, job->gemm);
    e->settled = take_map(&e->arena, 1 + 4 * (d + n) + p + q, d + n + q);
    e->noise_root = take_matrix(&e->arena, n + p, n + p);
    e->square = take_matrix(&e->arena, n + 2, q);
    e->y_size = take_doubles(&e->arena, p);
    e->raw_row = take_doubles(&e->arena, job->model.outputs);
    e->noise_rank = -1;
    return e->careful_is_open = engine_has_memory(e);
}

void engine_close(engine *e) { arena_free(&e->arena); }

static void update_noise_root(engine *e, stage s)
{
    const window *w = &e->window;
    if (e->noise_rank < 0 || w->noise_varies)
        e->noise_rank = factor_noise_jointly(&e->careful, e->n, w->p, e->noise_root, s.noise, !w->noise_varies);
}

/* Whether the cells reveal all of the noise: there is no more of it than of them, and none that is theirs alone. */
static void look_for_floor(engine *e)
{
    const window *w = &e->window;
    const ka_model *model = &e->job->model;
    stage s = stage_in(w, 0, e->n, w->p);
    bool noiseless = true;
    EACH (j, w->p) noiseless &= s.noise_var[e->n + j] == 0;
    if (w->noise_varies || model->transition.per_step || !(noiseless || model->cross_cov.data)) return;
    if (!engine_open_careful(e)) return;
    update_noise_root(e, s);
    if (e->noise_rank == w->p) fast_find_floor(&e->fast, w, e->noise_root, e->noise_rank);
}

bool engine_select(engine *e, idx index)
{
    if (e->focus && (e->status = focus_on(e->focus, index)).code != KA_OK) return false;
    series source = series_at(e->job, index);
    source.result_row = e->focus ? e->focus->result_row : index * (e->job->steps - e->job->first);
    if (!window_begin(&e->window, source)) return true;
    e->noise_rank = -1;
    fast_analyse(&e->fast, &e->window);
    look_for_floor(e);
    fast_find_cell_noise(&e->fast, &e->window);
    return true;
}

/* The step after the last sudden rise in the weight with which a state is seen. A regressor that is all but zero
 * at first leaves its coefficient determined, but with a variance that a factor could not lose again accurately. */
static idx step_of_full_strength(const series *s)
{
    const ka_array *stack = &s->model->observation;
    idx n = s->model->states, p = s->model->outputs, latest = 0;
    const double *C = stack->data + s->index * stack->per_series;
    EACH (k, n) {
        double strongest = 0;
        for (idx t = s->data->first; t < s->end; t++)
            EACH (j, p) {
                double weight = fabs(C[(t - stack->first) * stack->per_step + j * n + k]);
                if (RARELY(weight > strongest) && !isnan(datum(s, t, j))) {
                    if (weight > 1e3 * strongest) latest = most(latest, t + 1);
                    strongest = weight;
                }
            }
    }
    return latest;
}

static bool resume(engine *e, idx hold)
{
    if (!engine_import(e, e->job->start + e->window.source.index * KA_STATE_SIZE(e->n))) return false;
    if (hold > 0 && !e->now.careful && !engine_turn_careful(e)) return false;
    e->now.step = e->job->data.first;
    e->now.hold = hold;
    e->earliest_fold = e->job->model.observation.per_step ? step_of_full_strength(&e->window.source) : 0;
    return true;
}

/* A variance beside a flat one changes no answer. Without it the filter would run given the first state exactly, and
 * where the cells reveal the noise that can be unstable. So each gets about what the noise first brings it. */
static void anchor(const series *s, const double *flat, mat cov, double *reached)
{
    idx n = s->model->states;
    const double *Q = entry(s, &s->model->process_cov, 0), *A = entry(s, &s->model->transition, 0);
    if (!Q || !A) return;
    EACH (i, n) reached[i] = Q[i * n + i];
    for (bool spreads = true; spreads;) {
        spreads = false;
        EACH (i, n) {
            if (reached[i] != 0) continue;
            EACH (k, n) reached[i] = larger(A[i * n + k] * A[i * n + k] * reached[k], reached[i]);
            spreads |= reached[i] > 0;
        }
    }
    EACH (i, n)
        if (flat[i] != 0) AT(cov, i, i) += reached[i];
}

bool engine_start(engine *e, idx hold)
{
    const series *s = &e->window.source;
    const ka_model *model = s->model;
    const double *mean = entry(s, &model->prior_mean, 0), *flat = entry(s, &model->prior_flat, 0);
    bool any_flat = false;
    if (flat)
        EACH (i, e->n) any_flat |= flat[i] != 0;
    if (e->job->precision == KA_CAREFUL || needs_noise_sources(e->job)) hold = NEVER;
    if (e->job->start) return resume(e, hold);
    /* Rounding must not give a variance to what an exact observation will later find determined. */
    bool careful = hold > 0 || any_flat || (model->exact && !e->fast.has_floor);
    e->now = (progress){0, careful, hold, 1, -1, -1, NO_DEVIANCE};
    e->earliest_fold = any_flat && model->observation.per_step ? step_of_full_strength(s) : 0;
    fast_view v = view(&e->fast);
    unpack(1, e->n, one_row(v.mean), mean);
    unpack(e->n, e->n, v.cov, entry(s, &model->prior_cov, 0));
    if (any_flat && (model->exact || model->cross_cov.data)) anchor(s, flat, v.cov, v.vector);
    if (!careful) fast_restart(&e->fast);
    else if (engine_open_careful(e)) belief_from_moments(&e->belief, mean, v.cov, NULL, flat, e->careful.work);
    return engine_has_memory(e);
}

bool engine_load(engine *e, idx t, idx first, idx end)
{
    window *w = &e->window;
    if (t >= w->first && t < w->first + w->count) return true;
    first = most(first, t + 1 - w->capacity);
    idx infinite = window_load(w, first, least(w->capacity, end - first));
    return infinite < 0 || engine_fail(e, KA_INFINITE_DATA, infinite);
}

bool engine_tick(engine *e, idx steps)
{
    const ka_job *job = e->job;
    double n = (double)e->n, m = n + (double)e->window.p, p = (double)job->model.outputs;
    double each = 100 + m * m * (m + (double)job->draws) + p * n * n + (job->model.independent ? 0 : p * p * p);
    double effort = (double)steps * each * (e->now.careful ? 10 : 1);
    return !should_stop(&e->effort, effort, job->interrupted, job->context) ||
           engine_fail(e, KA_INTERRUPTED, e->now.step);
}

step_model engine_step_model(engine *e, idx t)
{
    const window *w = &e->window;
    idx i = t - w->first;
    stage s = stage_in(w, slot_of(w, i), e->n, w->p);
    const double *y = w->cells + i * w->p;
    bool exact = e->job->model.exact;
    update_noise_root(e, s);
    if (exact)
        EACH (j, w->p) e->y_size[j] = fabs(y[j]) + fabs(datum(&w->source, t, j));
    pattern bare = {plain(s.map), plain(from(s.map, e->n, 0)), w->p, y, false};
    if (w->projects) {
        const ka_model *model = &e->job->model;
        EACH (j, model->outputs) e->raw_row[j] = datum(&w->source, t, j);
        weights C = {entry(&w->source, &model->observation, t), e->n, 1, false};
        bare = (pattern){bare.transition, C, C.at ? model->outputs : 0, e->raw_row, true};
    }
    return (step_model){
        w->p, s.map_t,   s.map_t, e->noise_root, e->noise_rank, !w->noise_varies, exact, row(w->intercept, i),
        y,    e->y_size, bare};
}

double flat_share(engine *e) { return e->now.careful ? flat_log_det(&e->belief.flat, e->square) : 0; }

double engine_loglike(engine *e) { return 0 - (deviance_value(e->now.total) + flat_share(e)) / 2; }

bool engine_report(engine *e, idx at, idx t, const gaussian_map *map, flat_reach reach)
{
    map_settle(&e->settled, map, &e->belief);
    engine_find_unknown(e, &e->belief.flat, reach, e->job->verb == KA_PREDICT && t >= e->window.source.end ? t : -1);
    bool any_known = false;
    EACH (k, map->width) any_known |= !e->report.unknown[k];
    if (any_known) engine_check_flat(e, &e->belief.flat, t, false);
    return report_distribution(&e->report, at, t, &e->settled) || engine_fail(e, KA_OVERFLOW, t);
}

static bool is_finite_belief(const belief *b)
{
    double sum = 0;
    EACH (j, b->n) sum += 0 * belief_rows(b).at[j] + 0 * AT(b->root, j, j);
    return sum == 0;
}

/* A factor loses digits as the ratio of deviations. That of a single state is only ever scaled. */
static void check_vagueness(engine *e, const step_model *s)
{
    idx n = e->n;
    stage own = stage_in(&e->window, slot_of(&e->window, e->now.step - e->window.first), n, s->cells);
    double *variance = e->square.at;
    column_squares(n, n, variance, e->belief.root);
    EACH (j, n > 1 ? s->cells : 0) {
        const double *c = row(own.map, n + j);
        double noise = own.noise_var[n + j];
        if (isnan(s->y[j])) continue;
        if (noise == 0)
            EACH (k, n) noise += c[k] * c[k] * own.noise_var[k];
        EACH (k, n)
            if (noise > 0 && c[k] * c[k] * variance[k] > MOST_VAGUENESS * noise)
                engine_doubt(e, KA_TOO_VAGUE, e->now.step, k);
    }
}

bool engine_careful_step(engine *e, const estimand *target, bool linked, idx end)
{
    const ka_job *job = e->job;
    const window *w = &e->window;
    idx t = e->now.step;
    if (!engine_load(e, t, t, end)) return false;
    step_model s = engine_step_model(e, t);
    check_vagueness(e, &s);
    careful_begin(&e->careful, &e->belief, &s, target, linked);
    if (target && job->verb == KA_PREDICT && !engine_report(e, t - job->first, t, &e->careful.link, e->careful.reach))
        return false;

    double *each = job->verb == KA_BACKWARD ? NULL : step_share(e, job->out.step_loglike, t, 1);
    double *white = step_share(e, job->out.white, t, w->p), before = each ? flat_share(e) : 0;
    deviance step = {w->residual_deviance ? w->residual_deviance[t - w->first] : 0, 1};
    careful_finish(&e->careful, &e->belief, &s, &step, white);
    ka_doubt doubt = e->careful.doubt;
    if (doubt.kind == KA_MAGNIFIED && job->verb == KA_SEGMENT) doubt.kind = KA_UNSTABLE_SEGMENT;
    if (t < w->source.end) engine_doubt(e, doubt.kind, t, doubt.state);
    if (each) engine_check_flat(e, &e->belief.flat, t, false);
    if (each) *each = 0 - (deviance_value(step) + flat_share(e) - before) / 2;
    e->now.total.sum += step.sum;
    deviance_scale(&e->now.total, step.product);
    e->now.step++, e->tally.steps[KA_CAREFUL_PATH]++;

    const flat_part *flat = &e->belief.flat;
    bool may_fold = e->now.step >= e->earliest_fold;
    if (job->verb == KA_SCORE) may_fold &= e->now.step >= e->now.hold && e->now.step < w->source.end;
    if (flat->count && may_fold && flat_is_firm(flat)) {
        e->now.total.sum += flat_share(e);
        if (job->verb == KA_SCORE) belief_copy(&e->unfolded, &e->belief);
        careful_fold(&e->careful, &e->belief);
        e->now.folded = e->now.step;
    }
    if (isnan(step.sum) || (t + 1 < job->steps && !is_finite_belief(&e->belief))) return engine_fail(e, KA_OVERFLOW, t);
    return engine_tick(e, 1);
}

/* Of the step that was just taken. */
static bool noise_reaches_all(const engine *e)
{
    const window *w = &e->window;
    const double *variances = stage_in(w, slot_of(w, e->now.step - 1 - w->first), e->n, w->p).noise_var;
    idx noisy = e->n;
    EACH (j, w->p) noisy += variances[e->n + j] > 0;
    return e->noise_rank == noisy;
}

void engine_consider_handover(engine *e)
{
    progress *now = &e->now;
    if (now->step < now->hold || e->belief.flat.count) return;
    /* A covariance would round away a direction that gets no noise, and an exact cell may see it once the noise pauses.
     */
    if (e->job->model.exact && e->window.noise_varies && !noise_reaches_all(e)) return;
    fast_view v = view(&e->fast);
    if (!belief_is_well_conditioned(&e->belief, v.floor, WATCHFUL_LIMIT / 4, e->square)) {
        now->hold = now->step + 1 + least(now->step / 8, 256);
        return;
    }
    belief_to_moments(&e->belief, v.mean, v.cov);
    fast_restart(&e->fast);
    now->careful = false;
    now->handed_over = now->step;
}

bool engine_turn_careful(engine *e)
{
    if (!engine_open_careful(e)) return false;
    fast_view v = view(&e->fast);
    const double *scale = rounding_scale(&e->fast, v.cov);
    EACH (k, e->n)
        v.vector[k] = larger(scale[k], smaller(v.high[k], WATCHFUL_LIMIT * scale[k])); /* older rounding too */
    belief_from_moments(&e->belief, v.mean, v.cov, v.vector, NULL, e->careful.work);
    e->now.careful = true;
    e->now.hold = e->now.step + e->now.patience;
    e->now.patience = least(2 * e->now.patience, MOST_PATIENCE);
    return true;
}

void engine_inflate(engine *e, double factor)
{
    idx n = e->n;
    if (!e->now.careful) {
        fast_view v = view(&e->fast);
        EACH (i, n) scale_row(n, row(v.cov, i), factor, row(v.cov, i));
        scale_row(n, v.high, factor, v.high), scale_row(n, v.low, factor, v.low);
        e->fast.frozen = e->fast.tabled = false;
        return;
    }
    belief *b = &e->belief;
    EACH (i, n) { /* z keeps its mean, to which earlier states are linked */
        add_scaled(n, belief_rows(b).at, (1 - sqrt(factor)) * b->offset[i], row(b->root, i));
        scale_row(n, row(b->root, i), sqrt(factor), row(b->root, i));
    }
}

idx engine_fast_steps(engine *e, idx end, const trace *out)
{
    const window *w = &e->window;
    idx begin = e->now.step - w->first, stop = least(w->count, end - w->first);
    idx alarm = e->fast.forward(&e->fast, w, begin, stop, &e->now.total, out);
    e->now.step = w->first + (alarm < 0 ? stop : alarm);
    e->tally.steps[KA_FAST_PATH] += e->now.step - w->first - begin, e->tally.alarms += alarm >= 0;
    double sum = isnan(e->now.total.sum) ? NAN : 0;
    EACH (i, e->n) sum += 0 * view(&e->fast).mean[i];
    if (sum != 0) engine_fail(e, KA_OVERFLOW, e->now.step - 1);
    else engine_tick(e, stop - begin);
    return alarm < 0 ? -1 : e->now.step;
}

/* What a stored state says of the moments that follow it. */
typedef struct {
    idx careful, frozen, flat_count, flat_rank;
} form;

static void walk_heading(archive *a, progress *now, form *own, idx most_flat_count)
{
    walk_count(a, &now->step, NEVER), walk_count(a, &now->hold, NEVER), walk_count(a, &now->patience, NEVER);
    walk_count(a, &own->careful, 1), walk_count(a, &own->frozen, 1);
    walk_count(a, &own->flat_count, most_flat_count), walk_count(a, &own->flat_rank, own->flat_count);
    walk_numbers(a, 1, &now->total.sum), walk_numbers(a, 1, &now->total.product);
}

fast_state fast_state_in(double *state, idx n)
{
    double *mean = state + 9;
    return (fast_state){mean, mean + n, mean + n + n * n, mean + 2 * n + n * n, (deviance *)(mean - 2)};
}

fast_state new_fast_state(double *state, idx n, idx step)
{
    walk_heading(&(archive){state, false, false}, &(progress){step, false, 0, 1, -1, -1, NO_DEVIANCE}, &(form){0}, 0);
    return fast_state_in(state, n);
}

deviance read_segment(const double *state, belief *to)
{
    archive a = {(double *)state, true, false};
    progress then = {0};
    walk_heading(&a, &then, &(form){0}, to->n);
    to->flat.count = to->n;
    walk_belief(&a, to);
    return then.total;
}

/* One walk serves both directions, so that they cannot disagree. */
INLINE void walk_state(engine *e, archive *a)
{
    idx n = e->n;
    flat_part *flat = &e->belief.flat;
    form own = e->now.careful ? (form){true, false, flat->count, flat->rank} : (form){false, e->fast.frozen, 0, 0};
    walk_heading(a, &e->now, &own, most_flat(e->job));
    e->now.careful = own.careful;
    e->fast.frozen = own.frozen;
    if (!own.careful) {
        fast_view v = view(&e->fast);
        walk_numbers(a, n, v.mean), walk_matrix(a, n, n, v.cov), walk_numbers(a, n, v.high), walk_numbers(a, n, v.low);
    } else if (engine_open_careful(e)) {
        flat->count = own.flat_count;
        walk_belief(a, &e->belief);
    }
}

void engine_export(engine *e, double *state) { walk_state(e, &(archive){state, false, false}); }

bool engine_import(engine *e, const double *state)
{
    archive a = {(double *)state, true, false};
    walk_state(e, &a);
    e->fast.tabled = false;
    e->now.folded = e->now.handed_over = -1;
    return engine_has_memory(e) && (!a.bad || engine_fail(e, KA_BAD_STATE, 0));
}
