/* The gradient of the log-likelihood, and the moments that EM needs, as sums over ζ = (ρ, x, u, 1): see fast/score.h.
 *
 * On the careful path the same recursion runs given the flat states δ, with the careful path's gains, and is averaged
 * over what all the data say of δ: a row for its mean and one for each of its sources. So δ may fold only at the
 * handover. */
#include "linalg/factor.h"
#include "verbs/lift.h"
#include "verbs/segment.h"
#include "engine/tape.h"
#include "verbs/verbs.h"

typedef struct {
    tape tape;
    sequel sequel;
    idx width, top; /* of ζ; the rows of the sums that are wanted */
    mat rows, gram; /* values of ζ - centre, and the sum of their products */
    lift lift;      /* without a projection its `narrow` are the `rows` themselves */
    bool lift_failed, has_careful_part;
    gaussian_map flat;          /* the distribution of δ: a constant and `flat_count` noises */
    mat means, adjoints, spare; /* (1 + d, n) for each of those rows */
    double *gaps;               /* (p) a row of zeros with this step's gaps */
} scorer;

static bool open_careful_part(scorer *s, engine *e)
{
    if (s->has_careful_part) return true;
    idx n = e->n, d = most_flat(e->job);
    s->flat = take_map(&e->arena, 1 + d + n, d + n);
    s->means = take_matrix(&e->arena, 1 + d, n), s->adjoints = take_matrix(&e->arena, 1 + d, n);
    s->spare = take_matrix(&e->arena, 2 * (1 + d), n);
    s->gaps = take_doubles(&e->arena, e->window.p);
    return s->has_careful_part = engine_has_memory(e);
}

/* Finish the rows of `steps` steps from t on, and add the products of `count` rows. */
static void add_rows_of(scorer *s, engine *e, idx t, idx steps, idx count)
{
    const series *source = &e->window.source;
    idx k = source->model->inputs, first_input = s->width - 1 - k;
    const double *centre = share_of(e, e->job->out.centre, e->n + k) + e->n;
    if (e->window.projects && !lift_steps(&s->lift, e, t, steps, count, s->rows, s->gram)) s->lift_failed = true;
    EACH (i, count) {
        const double *u = k && i < steps ? entry(source, &source->data->inputs, t + i) : NULL;
        EACH (j, k) AT(s->rows, i, first_input + j) = i < steps ? (u ? u[j] : 0) - centre[j] : 0;
        AT(s->rows, i, s->width - 1) = i < steps;
    }
    MULTIPLY(.rows = s->top, .cols = s->width, .depth = count, .out = s->gram, .start = s->gram,
             .left = transposed(s->rows), .right = s->rows, .gemm = e->job->gemm);
}

static void clear_sums(scorer *s, engine *e)
{
    idx n = e->n, m = n + e->window.p;
    score_view z = score_view_of(e->fast.work, n, e->window.p);
    clear_rows(s->top, s->width, s->gram);
    clear_rows(m, m, z.curvature_sum), clear_rows(m, n, z.pull_sum), clear_rows(n, n, z.cov_sum);
}

/* Write the sums into a slot of the results, and start them again. */
static void deposit(scorer *s, engine *e, idx slot)
{
    idx n = e->n, m = n + e->job->model.outputs, size = s->top * s->width;
    idx pending = e->window.projects ? n : m; /* the lift has taken the cells' sums already */
    score_view z = score_view_of(e->fast.work, n, e->window.p);
    EACH (i, pending) {
        EACH (j, pending) AT(s->gram, i, j) -= AT(z.curvature_sum, most(i, j), least(i, j));
        EACH (j, n) AT(s->gram, i, m + j) -= AT(z.pull_sum, i, j);
    }
    if (s->top > m)
        EACH (i, n)
            EACH (j, n) AT(s->gram, m + i, m + j) += AT(z.cov_sum, most(i, j), least(i, j));
    double *out = e->job->per_step ? step_share(e, e->job->out.sums, slot, size)
                                   : share_of(e, e->job->out.sums, 2 * size) + slot * size;
    EACH (i, s->top) copy_exactly(s->width, out + i * s->width, row(s->gram, i));
    clear_sums(s, e);
}

/* The last step has a slot of its own, since no data follow its move. */
static void deposit_after(scorer *s, engine *e, idx t)
{
    if (e->job->per_step) deposit(s, e, t);
    else if (t == s->tape.until - 1 || t == 0) deposit(s, e, t == s->tape.until - 1);
}

/* Sums about a point near the data lose nothing to a large mean. */
static void choose_centre(engine *e, idx t)
{
    const series *source = &e->window.source;
    idx n = e->n, k = source->model->inputs;
    double *own = score_view_of(e->fast.work, n, e->window.p).centre, *centre = share_of(e, e->job->out.centre, n + k);
    const double *u = entry(source, &source->data->inputs, t);
    bool wanted = e->job->detail == KA_MOMENTS;
    EACH (i, n) own[i] = centre[i] = wanted ? view(&e->fast).mean[i] : 0;
    EACH (j, k) centre[n + j] = wanted && u ? u[j] : 0;
}

/* At the handover r and N belong to a covariance that includes δ's. With δ's share as B'B, all the data give its
 * sources the covariance W'W = I - B N B'. Given δ, r then has the noise rows -W'⁻¹B N, and N gains their square. */
static bool condition_on_flat(scorer *s, engine *e)
{
    const belief *before = &e->unfolded;
    idx n = e->n, d = s->tape.flat_count;
    fast_view v = view(&e->fast);
    copy_rows(1, n, s->adjoints, one_row(v.adjoint));
    s->flat.noises = 0;
    if (!d) return true;
    map_of_belief(&e->settled, before); /* δ so far, and then z */
    mat so_far = noise_rows(&e->settled), B = s->spare, BN = from(s->spare, d, 0), W = e->square,
        noise = from(s->adjoints, 1, 0);
    mirror_tiled(n, v.curvature);
    MULTIPLY(.rows = d, .cols = n, .depth = d, .out = B, .left = plain(so_far), .right = belief_reach(before).values);
    MULTIPLY(.rows = d, .cols = n, .depth = n, .out = BN, .left = plain(B), .right = v.curvature);
    s->flat = (gaussian_map){s->flat.rows, d, 0, d};
    copy_rows(1, d, s->flat.rows, e->settled.rows);
    EACH (i, d) {
        add_scaled(d, s->flat.rows.at, dot(n, row(B, i), v.adjoint), row(so_far, i));
        EACH (j, d) AT(W, i, j) = j < i ? 0 : (i == j) - dot(n, row(BN, i), row(B, j));
        scale_row(n, row(noise, i), -1, row(BN, i));
        EACH (k, i) {
            for (idx j = i; j < d; j++) AT(W, i, j) -= AT(W, k, i) * AT(W, k, j);
            add_scaled(n, row(noise, i), -AT(W, k, i), row(noise, k));
        }
        if (!(AT(W, i, i) * e->fast.limit >= 1)) return false;
        double per_std = 1 / sqrt(AT(W, i, i));
        scale_row(d, row(W, i), per_std, row(W, i));
        scale_row(n, row(noise, i), per_std, row(noise, i));
    }
    MULTIPLY(.rows = d, .cols = d, .depth = d, .out = noise_rows(&s->flat), .left = plain(W), .right = so_far);
    MULTIPLY(.rows = n, .cols = n, .depth = d, .out = v.curvature, .start = v.curvature, .left = transposed(noise),
             .right = noise);
    return true;
}

/* means = the state's mean given δ, for each row of δ's distribution */
static void find_means(scorer *s, engine *e, const belief *b)
{
    idx n = e->n;
    MULTIPLY(.rows = 1 + s->flat.noises, .cols = n, .depth = b->flat.count, .out = s->means,
             .left = plain(s->flat.rows), .right = belief_reach(b).values);
    belief_to_moments(b, s->spare.at, view(&e->fast).cov);
    add_scaled(n, s->means.at, 1, s->spare.at);
}

/* The series ends on the careful path. */
static void end_carefully(scorer *s, engine *e)
{
    idx n = e->n, d = e->belief.flat.count;
    fast_view v = view(&e->fast);
    if (e->job->later) sequel_posterior(&s->sequel, e, &e->settled, &s->tape.replayed.flat);
    else map_of_belief(&e->settled, &e->belief);
    gaussian_map flat = {e->settled.rows, d, 0, d};
    map_copy(&s->flat, &flat);
    find_means(s, e, &e->belief);
    copy_rows(1, n, one_row(v.mean), s->means);
    if (e->job->later) sequel_adjoint(&s->sequel, e);
    copy_rows(1, n, s->adjoints, one_row(v.adjoint));
    MULTIPLY(.rows = d, .cols = n, .depth = n, .out = from(s->adjoints, 1, 0), .left = plain(from(s->means, 1, 0)),
             .right = v.curvature, .subtract = true);
}

static bool careful_row(scorer *s, engine *e, idx t)
{
    const window *w = &e->window;
    belief *b = &s->tape.replayed;
    if (!tape_rewind(&s->tape, e, t) || !engine_load(e, t, s->tape.first, t + 1)) return false;
    fast_view v = view(&e->fast);
    tape_pop(&s->tape, t);
    find_means(s, e, b);
    step_model step = engine_step_model(e, t);
    careful_begin(&e->careful, b, &step, NULL, false);
    careful_gains(&e->careful, b, &step, v.gain, v.precision);
    EACH (j, w->p) s->gaps[j] = 0 * step.y[j];
    fast_score_given_gain(&e->fast, w, t - w->first, 1 + s->flat.noises, s->means, s->adjoints, s->gaps,
                          s->lift.narrow);
    add_rows_of(s, e, t, 1, 1 + s->flat.noises);
    deposit_after(s, e, t);
    return engine_tick(e, 3);
}

static void write_prior_gradient(engine *e, idx rows, mat adjoints)
{
    idx n = e->n;
    double *out = share_of(e, e->job->out.prior, (1 + n) * n);
    copy_exactly(n, out, adjoints.at);
    EACH (i, n)
        EACH (j, n) {
            double sum = -AT(view(&e->fast).curvature, most(i, j), least(i, j));
            EACH (k, rows) sum += AT(adjoints, k, i) * AT(adjoints, k, j);
            out[(1 + i) * n + j] = sum / 2;
        }
}

/* Returns the step at which the fast path gave up, or -1. */
static idx attempt(void *self, engine *e, idx hold)
{
    scorer *s = self;
    const ka_job *job = e->job;
    const window *w = &e->window;
    tape *tp = &s->tape;
    idx n = e->n, steps = job->per_step ? job->steps : w->source.end, end = steps,
        alarm = tape_record(tp, e, hold, steps);
    if (alarm >= 0 || e->status.code != KA_OK) return alarm;
    write_loglike(e);
    fast_turn_back(&e->fast);
    if (steps == 0 || (job->later && !sequel_load(&s->sequel, e)) || (tp->careful_end && !open_careful_part(s, e)))
        return -1;
    if (tp->careful_end == steps) end_carefully(s, e);
    else if (job->later) sequel_adjoint(&s->sequel, e);
    choose_centre(e, steps - 1);
    clear_sums(s, e); /* an earlier attempt may have left some */
    while (end > tp->careful_end) {
        if (!tape_rewind(tp, e, end - 1) || !engine_load(e, end - 1, most(tp->first, tp->careful_end), end)) return -1;
        idx first = job->per_step || end == steps ? end - 1 : most(w->first, most(tp->first, tp->careful_end));
        if (w->projects) first = lift_shares_from(w, first, end);
        idx i = first - tp->first;
        trace out = {.mean = tp->mean + i * n, .cov = tp->cov, .slots = tp->slots + i, .rows = s->lift.narrow};
        if ((alarm = e->fast.score(&e->fast, w, first - w->first, end - w->first, &out)) >= 0) return w->first + alarm;
        add_rows_of(s, e, first, end - first, end - first);
        deposit_after(s, e, first);
        if (s->lift_failed || !engine_tick(e, 3 * (end - first))) return -1;
        end = first;
    }
    if (end > 0 && end < steps && tape_rewind(tp, e, end - 1) && !condition_on_flat(s, e)) return end;
    for (idx t = end - 1; t >= 0; t--)
        if (!careful_row(s, e, t)) return -1;
    write_prior_gradient(e, end ? 1 + s->flat.noises : 1, end ? s->adjoints : one_row(view(&e->fast).adjoint));
    return -1;
}

/* A model that does not say its noise is independent gets no projection. */
static void score_without_projection(engine *e, idx index)
{
    ka_job job = *e->job;
    job.model.independent = false;
    engine other;
    if (engine_open(&other, &job)) run_scorer(&other, index, index + 1);
    engine_close(&other);
    e->status = other.status;
    if (other.doubt.kind) engine_doubt(e, other.doubt.kind, other.doubt.step, other.doubt.state);
}

static bool score_alone(void *self, engine *e)
{
    scorer *s = self;
    retry_carefully(s, e, attempt, 2);
    if (s->lift_failed && e->status.code == KA_OK) score_without_projection(e, e->window.source.index);
    s->lift_failed = false;
    return e->status.code == KA_OK;
}

void run_scorer(engine *e, idx begin, idx end)
{
    const ka_job *job = e->job;
    const window *w = &e->window;
    idx n = e->n, m = n + job->model.outputs, width = m + n + job->model.inputs + 1, rows = most(w->capacity, 1 + n);
    scorer s = {.width = width, .top = job->detail == KA_MOMENTS ? width : m};
    s.lift.narrow = s.rows = take_matrix(&e->arena, rows, width + LANES);
    if (w->projects) lift_open(&s.lift, e, rows);
    s.gram = take_matrix(&e->arena, s.top, width);
    EACH (i, n + w->p) AT(score_view_of(e->fast.work, n, w->p).identity, i, i) = 1;
    tape_open(&s.tape, e, false);
    if (e->status.code == KA_OK) run_many(e, begin, end, (series_verb){&s, score_alone, NULL});
    tape_close(&s.tape);
}
