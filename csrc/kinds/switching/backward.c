/* What needs the whole series: Kim's smoother with EM's sums, and the best path of regimes.
 *
 * Kim gives every pair of hypotheses (i, j) the one smoothed law of j. Where little noise enters the state, that may
 * lie far outside what the pair predicts, and each step back then magnifies the difference, as in an ARMA model. The
 * pass is then made again, and each pair's own filtered law takes the evidence that made that of j. */
#include "base/interruption.h"
#include "kinds/switching/flat.h"
#include "kinds/switching/switching.h"

/* Given its hypothesis, a smoothed variance should be below the predicted one. */
#define MOST_STRAIN 9

typedef struct {
    switching *w;
    series s;
    idx last;            /* row with data: from there on, the filter knows all */
    idx width;           /* of EM's ζ = (w, v, x - centre, u - centre, 1) */
    mat joint, terms;    /* a pair's (x, w); its ζ */
    mat sums;            /* (K, 2, width, width) */
    mat *later, *now;    /* (K) smoothed Gaussians */
    double *pair_chance; /* (K, K) of hypothesis i now and j next, given all rows */
    double *chances;     /* (K) of the hypotheses */
    mat *filtered;       /* (K) at the next step */
    mat *targets;        /* (K, K) each pair's law for the next state, or NULL where that is `later` */
    double strain;       /* the largest so far, times its pair's chance */
} smoother;

static void add_to_sums(smoother *m, idx regime, idx side, idx sources, double chance)
{
    mat sums = from(m->sums, (2 * regime + side) * m->width, 0);
    EACH (i, 1 + sources) scale_row(m->width, row(m->terms, i), sqrt(chance), row(m->terms, i));
    MULTIPLY(.rows = m->width, .cols = m->width, .depth = 1 + sources, .out = sums, .start = sums,
             .left = transposed(m->terms), .right = m->terms);
}

/* Lay out ζ, whose noise starts at `first` and whose state has the first `state_sources` of the sources. */
static void lay_out(smoother *m, idx t, idx sources, mat noise, idx first, idx size, mat state, idx state_sources)
{
    const ka_model *model = m->s.model;
    idx n = model->states, k = model->inputs, regressors = n + model->outputs;
    const double *u = entry(&m->s, &m->s.data->inputs, t), *centre = m->w->job->centre;
    clear_rows(1 + sources, m->width, m->terms);
    EACH (i, 1 + sources) copy_exactly(size, &AT(m->terms, i, first), row(noise, i));
    EACH (i, 1 + state_sources) copy_exactly(n, &AT(m->terms, i, regressors), row(state, i));
    if (u) copy_exactly(k, &AT(m->terms, 0, regressors + n), u);
    EACH (i, n + k) AT(m->terms, 0, regressors + i) -= centre[i];
    AT(m->terms, 0, m->width - 1) = 1;
}

/* Fill pairs[j] with the state given hypothesis i now, j next, and all rows. */
static void smooth_pair(smoother *m, idx t, idx i, idx j, double chance)
{
    switching *w = m->w;
    idx n = w->workspace.n, own = w->late ? j : i;
    const regime *g = &w->regimes[own];
    if (t >= m->last) {
        copy_rows(gaussian_rows(&w->workspace), n, w->pairs[j], w->held[i]);
    } else {
        mat later = m->targets ? m->targets[i * w->count + j] : m->later[j];
        idx sources = regime_smooth(&w->workspace, g, m->joint, w->pairs[j], w->held[i], later);
        m->strain = larger(m->strain, chance * w->workspace.strain);
        if (w->job->sums) {
            lay_out(m, t, sources, from(m->joint, 0, padded(n)), 0, n, m->joint, sources);
            add_to_sums(m, own, 0, sources, chance);
        }
        compress_gaussian(&w->workspace, w->pairs[j], sources, m->joint);
    }
    w->regime_weights[own] += chance;
    if (!w->job->sums || t > m->last) return;
    idx sources = regime_explain(&w->workspace, g, w->signal, w->noise, w->pairs[j], w->base.cells);
    lay_out(m, t, sources, w->noise, n, w->workspace.p, w->pairs[j], n);
    add_to_sums(m, own, 1, sources, chance);
    if (w->late ? t > 0 : t < m->last) w->job->switches[i * w->count + j] += chance;
}

/* The regimes have this step's moves, and still the next one's row. */
static void find_target(smoother *m, idx i, idx j)
{
    switching *w = m->w;
    workspace *b = &w->workspace;
    mat target = m->targets[i * w->count + j], merged = m->filtered[j], later = m->later[j];
    regime_move(b, &w->regimes[w->late ? j : i], target, w->held[i]);
    regime_observe(b, &w->regimes[j], target, target, w->base.cells);
    if (count_flats(b, merged)) {
        stand_in_for_flats(b, target, target, later), stand_in_for_flats(b, w->pairs[0], merged, later);
        stand_in_for_flats(b, m->now[0], later, later);
        merged = w->pairs[0], later = m->now[0];
    }
    share_evidence(b, target, merged, later);
    copy_rows(b->flats, b->n, flats_of(b, target), flats_of(b, m->later[j]));
}

static void smooth_step(smoother *m, idx t)
{
    switching *w = m->w;
    idx K = w->count, n = w->workspace.n;
    archive a = {w->tape + t * tape_per_step(w), true, false};
    walk_numbers(&a, K * K, w->shares);
    EACH (j, K) {
        walk_matrix(&a, gaussian_rows(&w->workspace), n, w->held[j]);
        regime_load_move(&w->workspace, &w->regimes[j], &m->s, t), regime_load_intercept(&w->regimes[j], &m->s, t);
    }
    EACH (pair, m->targets && t < m->last ? K * K : 0)
        if (m->pair_chance[pair] > 0) find_target(m, pair / K, pair % K);
    EACH (j, w->workspace.p) w->base.cells[j] = datum(&m->s, t, j);
    EACH (j, K) {
        regime_load_observation(&w->workspace, &w->regimes[j], &m->s, t);
        copy_rows(gaussian_rows(&w->workspace), n, m->filtered[j], w->held[j]);
        w->regime_weights[j] = 0;
    }
    EACH (i, K) {
        const double *pairs = m->pair_chance + i * K;
        m->chances[i] = 0;
        EACH (j, K) m->chances[i] += pairs[j];
        EACH (j, K) {
            w->weights[j] = pairs[j] > 0 ? pairs[j] / m->chances[i] : 0;
            if (pairs[j] > 0) smooth_pair(m, t, i, j, pairs[j]);
        }
        merge_gaussians(&w->workspace, m->now[i], K, w->pairs, w->weights);
    }
    report_regimes(w, t, m->now, m->chances, w->regime_weights, w->base.cells);
    EACH (j, K) {
        copy_rows(gaussian_rows(&w->workspace), n, m->later[j], m->now[j]);
        EACH (i, K) m->pair_chance[i * K + j] = m->chances[j] * w->shares[j * K + i];
    }
}

static void choose_centre(smoother *m)
{
    switching *w = m->w;
    idx heaviest = 0;
    EACH (j, w->count) heaviest = w->log_weights[j] > w->log_weights[heaviest] ? j : heaviest;
    copy_exactly(w->workspace.n, w->job->centre, w->held[heaviest].at);
    const double *u = entry(&m->s, &m->s.data->inputs, 0);
    if (u) copy_exactly(m->s.model->inputs, w->job->centre + w->workspace.n, u);
}

static idx last_row_with_data(const series *s)
{
    for (idx t = s->end - 1; t > 0; t--)
        EACH (j, s->model->outputs)
            if (!isnan(datum(s, t, j))) return t;
    return 0;
}

/* Returns false if it was interrupted. Kim's own pass stops once it is strained. */
static bool pass_backwards(smoother *m)
{
    switching *w = m->w;
    idx K = w->count, end = m->s.end;
    EACH (i, K)
        EACH (j, K) m->pair_chance[i * K + j] = exp(w->log_weights[i] + log_chance(w, end - 1, i, j));
    EACH (i, w->job->sums ? K * K : 0) w->job->switches[i] = 0;
    clear_rows(w->job->sums ? 2 * K * m->width : 0, m->width, m->sums);
    for (idx t = end - 1; t >= 0 && (m->targets || m->strain <= MOST_STRAIN); t--) {
        if (should_stop(&w->base.effort, 3 * w->base.step_effort, w->base.plan.interrupted, w->base.plan.context))
            return false;
        smooth_step(m, t);
    }
    return true;
}

static ka_code smooth(switching *w, arena *a, series s)
{
    const ka_regime_job *job = w->job;
    idx K = w->count, n = w->workspace.n, p = w->workspace.p, width = 2 * n + p + s.model->inputs + 1;
    smoother m = {w,
                  s,
                  last_row_with_data(&s),
                  width,
                  take_matrix(a, 1 + 3 * n, 2 * padded(n)),
                  take_matrix(a, 1 + 3 * n + p, width),
                  take_matrix(a, job->sums ? 2 * K * width : 1, width),
                  take_gaussians(a, K, &w->workspace),
                  w->ahead,
                  take_doubles(a, K * K),
                  take_doubles(a, K),
                  take_gaussians(a, K, &w->workspace)};
    mat *targets = take_gaussians(a, K * K, &w->workspace);
    if (a->failed) return KA_NO_MEMORY;
    if (job->sums) choose_centre(&m);
    if (!w->base.plan.hidden && !pass_backwards(&m)) return KA_INTERRUPTED;
    m.targets = targets;
    if ((w->base.plan.hidden || m.strain > MOST_STRAIN) && !pass_backwards(&m)) return KA_INTERRUPTED;
    if (!job->sums) return KA_OK;
    walk_matrix(&(archive){job->sums, false, false}, 2 * K * width, width, m.sums);
    copy_exactly(K, job->initial, w->regime_weights);
    return KA_OK;
}

static void trace_back(switching *w, idx steps)
{
    idx K = w->count, now = 0, next = 0;
    double best = -INFINITY;
    EACH (i, K)
        EACH (j, K) {
            double worth = w->log_weights[i] + (w->late ? log_chance(w, steps - 1, i, j) : 0);
            if (worth > best) best = worth, now = i, next = j;
        }
    for (idx t = steps - 1; t >= 0; t--) {
        w->job->path[t] = w->late ? next : now;
        const double *shares = w->tape + (t * K + now) * K;
        next = now;
        EACH (i, K)
            if (shares[i] > 0) now = i;
    }
}

ka_status switching_solve(ka_recursion *r, const ka_feed *feed, const ka_regime_job *job)
{
    switching *w = (switching *)r;
    idx steps = feed->data.steps;
    arena a = {0};
    w->job = job, w->first = (feed->restarts ? 0 : r->steps) + job->first;
    if (steps && (job->verb == KA_REGIMES_SMOOTH || job->verb == KA_REGIMES_VITERBI))
        w->tape = arena_take_unzeroed(&a, steps * tape_per_step(w), sizeof(double));
    ka_status status = a.failed ? (ka_status){KA_NO_MEMORY, 0, 0} : recursion_take(r, feed);
    *job->loglike = r->steps ? w->loglike : 0;
    if (status.code == KA_OK && w->tape) {
        if (job->verb == KA_REGIMES_VITERBI) trace_back(w, steps);
        else status.code = smooth(w, &a, series_of(r->plan.models, &feed->data, feed->series));
    }
    w->job = NULL, w->tape = NULL;
    arena_free(&a);
    return status;
}
