/* The filters: interacting multiple models, which merge before the row; Kim's, which merges after it; and Viterbi's,
 * which keeps the best. */
#include "kinds/switching/switching.h"

double normalise_logs(idx count, double *values)
{
    double top = -INFINITY, sum = 0;
    EACH (i, count) top = larger(values[i], top);
    EACH (i, count) sum += values[i] = values[i] == top ? top > -INFINITY : exp(values[i] - top);
    if (sum == 0) return -INFINITY;
    EACH (i, count) values[i] /= sum;
    return top + log(sum);
}

/* The same, but the largest takes all. */
static double keep_largest(idx count, double *values)
{
    idx best = 0;
    EACH (i, count) best = values[i] > values[best] ? i : best;
    double top = values[best];
    EACH (i, count) values[i] = i == best;
    return top;
}

void regimes_from_hypotheses(const switching *w, idx t, double *out, const double *weights)
{
    EACH (j, w->count) {
        out[j] = w->late && t ? 0 : weights[j];
        if (w->late && t)
            EACH (i, w->count) out[j] += weights[i] * w->chances[i * w->count + j];
    }
}

static void report_hypotheses(switching *w, idx t, const mat *states, const double *log_weights, const double *y)
{
    EACH (j, w->count) w->weights[j] = log_weights[j];
    normalise_logs(w->count, w->weights);
    regimes_from_hypotheses(w, t, w->regime_weights, w->weights);
    report_regimes(w, t, states, w->weights, w->regime_weights, y);
}

/* Fill `ahead`, with its log weights in `fresh`. */
static void merge_before_row(switching *w, const series *s, idx t)
{
    EACH (j, w->count) {
        double *shares = w->shares + j * w->count;
        if (t == 0) {
            regime_start(&w->workspace, &w->regimes[j], s, w->ahead[j]);
            w->fresh[j] = w->log_initial[j];
            continue;
        }
        EACH (i, w->count) shares[i] = w->log_weights[i] + log_chance(w, t - 1, i, j);
        w->fresh[j] = normalise_logs(w->count, shares);
        merge_gaussians(&w->workspace, w->ahead[j], w->count, w->held, shares);
        if (w->late) regime_move(&w->workspace, &w->regimes[j], w->ahead[j], w->ahead[j]);
    }
}

/* Add the verdicts to the log weights. Only the possible ones with the most certain cells stay; returns that number. */
static idx weigh(switching *w, double *log_weights)
{
    const verdict *verdicts = w->verdicts;
    idx count = w->count, certain = 0;
    EACH (i, count)
        if ((log_weights[i] += verdicts[i].loglike) > -INFINITY) certain = most(certain, verdicts[i].certain);
    EACH (i, count)
        if (verdicts[i].certain < certain) log_weights[i] = -INFINITY;
    return certain;
}

/* All that are possible must spend as many of the row's cells on flat states. */
static verdict observe(switching *w, idx j, mat out, mat in, double log_weight, const double *y)
{
    verdict found = regime_observe(&w->workspace, &w->regimes[j], out, in, y);
    if (log_weight + found.loglike == -INFINITY) return found;
    w->workspace.clashes |= w->spent >= 0 && w->spent != found.spent;
    w->spent = found.spent;
    return found;
}

/* Fill `ahead` with what hypothesis j is after the row, and `fresh` with its log weight. */
static void merge_after_row(switching *w, idx t, idx j, const double *y, bool keeps_best)
{
    double *shares = w->shares + j * w->count;
    EACH (i, w->count) {
        shares[i] = w->log_weights[i] + log_chance(w, t - 1, i, j);
        w->verdicts[i] = (verdict){0, 0};
        if (shares[i] == -INFINITY) continue;
        if (w->late) regime_move(&w->workspace, &w->regimes[j], w->pairs[i], w->held[i]);
        w->verdicts[i] = observe(w, j, w->pairs[i], w->late ? w->pairs[i] : w->held[i], shares[i], y);
    }
    w->certain[j] = weigh(w, shares);
    w->fresh[j] = keeps_best ? keep_largest(w->count, shares) : normalise_logs(w->count, shares);
    merge_gaussians(&w->workspace, w->ahead[j], w->count, w->pairs, shares);
}

/* Take the row into `ahead` and `fresh`. Returns its log-likelihood. */
static double take_row(switching *w, const series *s, idx t, const double *y)
{
    const ka_regime_job *job = w->job;
    bool keeps_best = job && job->verb == KA_REGIMES_VITERBI;
    bool predicts = job && job->verb == KA_REGIMES_PREDICT && t >= w->first;
    bool merges_first = t == 0 || (w->base.plan.method == KA_IMM && !keeps_best);
    w->workspace.clashes = false, w->spent = -1;
    if (merges_first || predicts) merge_before_row(w, s, t);
    w->workspace.clashes &= merges_first; /* a prediction only reports them */
    if (predicts) report_hypotheses(w, t, w->ahead, w->fresh, NULL);
    if (merges_first) {
        EACH (j, w->count) w->verdicts[j] = observe(w, j, w->ahead[j], w->ahead[j], w->fresh[j], y);
    } else {
        EACH (j, w->count) merge_after_row(w, t, j, y, keeps_best);
        EACH (j, w->count) w->verdicts[j] = (verdict){0, w->certain[j]};
    }
    weigh(w, w->fresh);
    EACH (j, w->count) w->weights[j] = w->fresh[j];
    return normalise_logs(w->count, w->weights);
}

static bool all_finite(switching *w)
{
    double zero = 0;
    EACH (j, w->count) {
        if (w->log_weights[j] == -INFINITY) continue;
        column_squares(gaussian_rows(&w->workspace), w->workspace.n, w->workspace.work, w->held[j]);
        EACH (i, w->workspace.n) zero += 0 * w->workspace.work[i];
        zero += 0 * w->log_weights[j];
    }
    return zero == 0;
}

static void record(switching *w, idx t)
{
    archive a = {w->tape + t * tape_per_step(w), false, false};
    walk_numbers(&a, w->count * w->count, w->shares);
    if (w->job->verb == KA_REGIMES_SMOOTH)
        EACH (j, w->count) walk_matrix(&a, gaussian_rows(&w->workspace), w->workspace.n, w->held[j]);
}

static ka_code step(ka_recursion *r, const series *s, idx t)
{
    switching *w = (switching *)r;
    EACH (j, w->count) {
        regime *g = &w->regimes[j];
        if (t) regime_load_move(&w->workspace, g, s, t - 1);
        if (t && !w->late) regime_move(&w->workspace, g, w->held[j], w->held[j]);
        regime_load_observation(&w->workspace, g, s, t);
    }
    double loglike = take_row(w, s, t, r->cells), total = loglike;
    if (RARELY(loglike == -INFINITY)) { /* no regime allows the row, so it counts as a gap */
        EACH (j, w->workspace.p) r->cells[j] = NAN;
        total = take_row(w, s, t, r->cells);
    }
    if (w->workspace.clashes) return KA_FLAT_CLASH;
    EACH (j, w->count) {
        copy_rows(gaussian_rows(&w->workspace), w->workspace.n, w->held[j], w->ahead[j]);
        w->log_weights[j] = w->fresh[j] - total;
        regime_load_intercept(&w->regimes[j], s, t);
    }
    w->loglike = (t ? w->loglike : 0) + loglike;
    if (!all_finite(w)) return KA_OVERFLOW;
    if (w->tape) record(w, t);
    if (w->job && w->job->step_loglike) w->job->step_loglike[t - w->first] = loglike;
    if (w->job && w->job->verb == KA_REGIMES_FILTER) report_hypotheses(w, t, w->held, w->log_weights, r->cells);
    return KA_OK;
}

/* The log-likelihood, and the last row's regimes (K), mean (n) and covariance (n, n). */
static void report(ka_recursion *r, double *out)
{
    switching *w = (switching *)r;
    const ka_regime_job last = {
        .regimes = out + 1, .mean = out + 1 + w->count, .cov = out + 1 + w->count + w->workspace.n - r->plan.hidden};
    out[0] = w->loglike;
    w->job = &last, w->first = r->steps - 1;
    report_hypotheses(w, w->first, w->held, w->log_weights, NULL);
    w->job = NULL;
}

static void walk(ka_recursion *r, archive *a)
{
    switching *w = (switching *)r;
    walk_numbers(a, 1, &w->loglike);
    walk_numbers(a, w->count, w->log_weights);
    EACH (j, w->count) {
        walk_matrix(a, gaussian_rows(&w->workspace), w->workspace.n, w->held[j]);
        walk_matrix(a, 1, w->workspace.n, one_row(w->regimes[j].intercept));
        if (a->reads) make_triangular(&w->workspace, w->held[j]);
    }
}

ka_recursion *switching_open(arena *a, const ka_plan *plan)
{
    idx K = plan->count, n = plan->models->states, p = plan->models->outputs, widest = most(n, p);
    switching *w = arena_take(a, 1, sizeof(switching));
    regime *regimes = arena_take(a, K, sizeof(regime));
    workspace room;
    workspace_open(&room, a, n, p, K, plan->models->prior_flat.data);
    if (a->failed) return NULL;
    *w = (switching){
        .base = {.step = step,
                 .report = report,
                 .walk = walk,
                 .report_size = 1 + K + (n - plan->hidden) * (1 + n - plan->hidden),
                 .step_effort = 20.0 * (double)(K * K) * pow((double)(n + p + 4), 3)},
        .count = K,
        .late = plan->late,
        .workspace = room,
        .regimes = regimes,
        .chances = plan->table,
        .log_chances = take_doubles(a, K * K),
        .log_stay = take_doubles(a, K * K),
        .log_initial = take_doubles(a, K),
        .held = take_gaussians(a, K, &room),
        .log_weights = take_doubles(a, K),
        .ahead = take_gaussians(a, K, &room),
        .pairs = take_gaussians(a, K, &room),
        .verdicts = arena_take(a, K, sizeof(verdict)),
        .certain = arena_take(a, K, sizeof(idx)),
        .shares = take_doubles(a, K * K),
        .fresh = take_doubles(a, K),
        .weights = take_doubles(a, K),
        .regime_weights = take_doubles(a, K),
        .signal = take_matrix(a, 1 + n, p),
        .noise = take_matrix(a, 1 + n + p, widest),
        .part_means = take_matrix(a, K + 1, widest),
        .cov = take_square(a, widest),
        .unknown = take_doubles(a, widest),
    };
    EACH (j, K) regime_open(&regimes[j], a, &plan->models[j]);
    if (a->failed) return NULL;
    EACH (i, K * K) w->log_chances[i] = log(plan->table[i]), w->log_stay[i] = i % (K + 1) ? -INFINITY : 0;
    EACH (j, K) w->log_initial[j] = log(plan->table[K * K + j]);
    return &w->base;
}
