/* The smoother: the fast backward pass from the end, then the careful one over the opening stretch.
 *
 * Wherever the fast path gives up, in either direction, the series starts again with a longer opening. */
#include "filter/fast/classical.h"
#include "linalg/factor.h"
#include "engine/posterior.h"
#include "verbs/segment.h"
#include "engine/tape.h"
#include "verbs/verbs.h"

typedef struct {
    tape tape;
    bool covariances;
    posterior posterior;
    sequel sequel;            /* the job's later data, if it has any */
    classical_pass classical; /* if it has a kernel, that takes the fast steps */
} smoother;

/* From the states' means alone, which need no watch. */
static void report_signals(engine *e, idx first, idx end, const double *means)
{
    const series *s = &e->window.source;
    const ka_model *model = s->model;
    const idx n = e->n, p = model->outputs, per_step = model->observation.per_step;
    const bool terms_vary = model->obs_offset.per_step || model->obs_input.data;
    const double *C = entry(s, &model->observation, first),
                 *d = terms_vary ? NULL : entry(s, &model->obs_offset, first);
    double *out = step_share(e, e->job->out.mean, first, p);
    EACH (j, p)
        EACH (k, end - first)
            out[k * p + j] = (d ? d[j] : 0) + (C ? dot(n, C + k * per_step + j * n, means + k * n) : 0);
    EACH (k, terms_vary ? end - first : 0)
        add_known_terms(s, first + k, p, out + k * p, 1, &model->obs_offset, &model->obs_input);
}

idx report_smoothed(engine *e, idx first, idx end, const trace *moments)
{
    const ka_job *job = e->job;
    const idx n = e->n;
    if (smooths_in_place(job) && !e->fast.has_floor) return -1;
    if (job->target == KA_STATE && !job->out.cov && !job->out.var) {
        copy_exactly((end - first) * n, step_share(e, job->out.mean, first, n), moments->mean);
        return -1;
    }
    if (job->target == KA_SIGNAL && !job->out.cov && !job->out.var)
        return report_signals(e, first, end, moments->mean), -1;
    for (idx k = end - first - 1; k >= 0; k--) {
        const double *cov = job->out.cov || job->out.var ? moments->cov + k * n * n : NULL;
        if (!report_state(&e->report, first + k, first + k, moments->mean + k * n, cov, &e->fast)) return first + k;
    }
    return -1;
}

/* Smooth the steps from `first` up to `end`, which the window holds. Returns the step at which it gave up, or -1. */
static idx fast_window(smoother *s, engine *e, idx first, idx end)
{
    const ka_job *job = e->job;
    const window *w = &e->window;
    idx n = e->n, i = first - s->tape.first;
    trace out = {.mean = s->tape.mean + i * n, .cov = s->tape.cov + i * n * n, .covariances = s->covariances};
    if (job->out.lag_one) {
        out.lag_one = share_of(e, job->out.lag_one, (job->steps - 1) * n * n) + first * n * n;
        out.lag_one_count = job->steps - 1 - first;
    }
    idx begin = first - w->first, stop = end - w->first;
    idx alarm = s->classical.kernel ? s->classical.kernel(&s->classical, w, begin, stop, &out)
                                    : e->fast.backward(&e->fast, w, begin, stop, &out);
    e->tally.alarms += alarm >= 0;
    return alarm >= 0 ? w->first + alarm : report_smoothed(e, first, end, &out);
}

/* At the handover x = m + z L, and all the data give z the mean μ + L r and the covariance I - L N L'.
 * Returns whether that stands clear of its rounding, which is `roughness` times the usual. */
static bool take_over(smoother *s, engine *e, double roughness)
{
    idx n = e->n;
    const belief *b = &e->belief;
    fast_view v = view(&e->fast);
    gaussian_map *later = &s->posterior.later;
    *later = (gaussian_map){later->rows, n, 0, 0};
    EACH (i, n) later->rows.at[i] = b->offset[i] + dot(n, row(b->root, i), v.adjoint);
    if (!s->covariances) return roughness * roughness <= e->fast.limit;
    mirror_tiled(n, v.curvature);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v.scratch, .left = plain(b->root), .right = v.curvature);
    EACH (i, n) {
        EACH (j, i + 1) AT(v.result, i, j) = (i == j) - dot(n, row(v.scratch, i), row(b->root, j));
        v.size[i] = 1;
    }
    mat root = noise_rows(later);
    later->noises = cholesky(n, root, v.result, v.size, e->careful.work);
    if (e->fast.has_floor) return true;
    return later->noises == n && dot(n, row(root, n - 1), row(root, n - 1)) * e->fast.limit >= roughness;
}

static bool careful_row(smoother *s, engine *e, idx t)
{
    const belief *next = &s->tape.replayed;
    return tape_rewind(&s->tape, e, t) && tape_replay(&s->tape, e, t, report_estimand(&e->report, t)) &&
           posterior_step(&s->posterior, e, t, &e->careful.link, e->careful.reach, next, &next->flat);
}

static void careful_rows(smoother *s, engine *e, idx end)
{
    for (idx t = end - 1; t >= 0 && careful_row(s, e, t);) t--;
}

/* Where the backward pass starts: r and N if the series ends on the fast path, and otherwise the distribution of its
 * last sources. */
static bool turn_back(smoother *s, engine *e, bool carefully)
{
    fast_turn_back(&e->fast);
    if (s->classical.kernel) classical_turn_back(&s->classical);
    if (carefully && !posterior_open(&s->posterior, e)) return false;
    if (!e->job->later) {
        if (carefully) map_of_belief(&s->posterior.later, &e->belief);
        return true;
    }
    if (!sequel_load(&s->sequel, e)) return false;
    if (carefully) sequel_posterior(&s->sequel, e, &s->posterior.later, &s->tape.replayed.flat);
    else sequel_adjoint(&s->sequel, e);
    return true;
}

/* Returns the step at which the fast path gave up, or -1. */
static idx attempt(void *self, engine *e, idx hold)
{
    smoother *s = self;
    tape *tp = &s->tape;
    idx steps = e->job->steps, alarm = tape_record(tp, e, hold, steps), end = steps;
    if (alarm >= 0 || e->status.code != KA_OK) return alarm;
    if (e->job->verb == KA_TWO_FILTER && 2 * tp->careful_end > steps) return tp->careful_end;
    write_loglike(e);
    if (steps == 0 || !turn_back(s, e, tp->careful_end == steps)) return -1;
    while (end > tp->careful_end) {
        if (!tape_rewind(tp, e, end - 1) || !engine_load(e, end - 1, most(tp->first, tp->careful_end), end)) return -1;
        idx first = most(e->window.first, most(tp->first, tp->careful_end));
        if ((alarm = fast_window(s, e, first, end)) >= 0 || !engine_tick(e, 2 * (end - first))) return alarm;
        end = first;
    }
    if (end == 0 || !tape_rewind(tp, e, end - 1) || !posterior_open(&s->posterior, e)) return -1;
    if (end < steps && !take_over(s, e, s->classical.kernel ? classical_hand_over(&s->classical) : 1)) return end;
    careful_rows(s, e, end);
    return -1;
}

static bool smooth_opening(void *self, engine *e, idx end, const double *adjoint, const double *curvature)
{
    smoother *s = self;
    tape_record(&s->tape, e, 0, end);
    if (e->status.code != KA_OK || !posterior_open(&s->posterior, e)) return false;
    unpack(1, e->n, one_row(view(&e->fast).adjoint), adjoint);
    if (s->covariances) unpack(e->n, e->n, view(&e->fast).curvature, curvature);
    if (!take_over(s, e, 1)) return false;
    careful_rows(s, e, end);
    return e->status.code == KA_OK;
}

static bool smooth_alone(void *self, engine *e)
{
    bool done =
        !((smoother *)self)->classical.kernel && smooth_in_stretches(e, (series_verb){self, NULL, smooth_opening});
    if (!done && e->status.code == KA_OK) retry_carefully(self, e, attempt, 4);
    return e->status.code == KA_OK;
}

static bool smoother_open(smoother *s, engine *e)
{
    *s = (smoother){.covariances = wants_covariances(e->job)};
    return tape_open(&s->tape, e, smooths_in_place(e->job));
}

void run_smoother(engine *e, idx begin, idx end)
{
    smoother s;
    if (smoother_open(&s, e)) run_many(e, begin, end, (series_verb){&s, smooth_alone, smooth_opening});
    tape_close(&s.tape);
}

void run_rts(engine *e, idx begin, idx end)
{
    smoother s;
    if (smoother_open(&s, e)) classical_open(&s.classical, &e->arena, &e->fast, RAUCH_TUNG_STRIEBEL);
    if (engine_has_memory(e)) run_many(e, begin, end, (series_verb){&s, smooth_alone, NULL});
    tape_close(&s.tape);
}

/* Returns whether the series starts on the fast path. */
static bool find_unseen(smoother *s, engine *e)
{
    const idx n = e->n, steps = e->job->steps;
    if (!engine_start(e, 0) || e->now.careful || steps == 0) return false;
    copy_exactly(n, s->classical.unseen, view(&e->fast).mean);
    pack_symmetric(n, s->classical.unseen + n, view(&e->fast).cov);
    for (idx t = 0; t < steps; t = e->window.first + e->window.count) {
        if (!engine_load(e, t, t, steps) || !engine_tick(e, e->window.count)) return false;
        classical_move_unseen(&s->classical, &e->window, steps);
    }
    return true;
}

void run_balanced(engine *e, idx begin, idx end)
{
    smoother s;
    if (smoother_open(&s, e)) classical_open(&s.classical, &e->arena, &e->fast, BALANCED);
    s.classical.unseen = arena_take_unzeroed(&e->arena, e->job->steps, (size_t)(e->n + e->n * e->n) * sizeof(double));
    for (idx index = begin; index < end && engine_has_memory(e) && e->status.code == KA_OK; index++)
        if (engine_select(e, index) && (!find_unseen(&s, e) || attempt(&s, e, 0) >= 0))
            *share_of(e, e->job->out.loglike, 1) = NAN;
    tape_close(&s.tape);
}

/* A series that the covariance form gives up is done again with square roots. */
void run_two_filter(engine *e, idx begin, idx end)
{
    const ka_job *job = e->job;
    if (!suits_information_form(job) || job->out.lag_one || needs_noise_sources(job)) {
        join_carefully(e, begin, end);
        return;
    }
    smoother s;
    if (smoother_open(&s, e)) classical_open(&s.classical, &e->arena, &e->fast, TWO_FILTERS);
    for (idx index = begin; index < end && engine_has_memory(e) && e->status.code == KA_OK; index++) {
        engine_select(e, index);
        if (attempt(&s, e, 0) < 0 || e->status.code != KA_OK) continue;
        engine spare; /* so that its tape is freed again */
        if (engine_open(&spare, job)) join_carefully(&spare, index, index + 1);
        engine_close(&spare);
        e->status = spare.status, e->doubt = e->doubt.kind ? e->doubt : spare.doubt;
        e->tally.steps[KA_CAREFUL_PATH] += spare.tally.steps[KA_CAREFUL_PATH];
    }
    tape_close(&s.tape);
}
