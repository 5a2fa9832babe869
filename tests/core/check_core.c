/* The core's own checks, for targets that have no Python here: each instruction set against textbook loops. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "private.h"

enum { MOST = 40, STEPS = 30, SERIES = 9 };
#define EACH(i, count) for (int i = 0; i < (count); i++)

static int checks, failures;
static char context[80];

static void expect(const char *what, double found, double expected)
{
    checks++;
    if (fabs(found - expected) <= 1e-8 * (1 + fabs(expected))) return;
    if (failures++ < 20) printf("%s, %s: %.12g, not %.12g\n", context, what, found, expected);
}

static double uniform(void)
{
    static uint64_t state;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (double)(state >> 11) / 0x1p52 - 1;
}

typedef struct {
    int n, p;
    double A[MOST * MOST], C[MOST * MOST], Q[MOST * MOST], R[MOST * MOST], mean[MOST], cov[MOST * MOST];
    double y[SERIES * STEPS * MOST];
} problem;

/* The last state's mean and variances, and after them the first's, given all rows. */
typedef struct {
    double loglike, mean[2 * MOST], var[2 * MOST];
} answer;

static void draw_problem(problem *w, int n, int p, bool sparse)
{
    *w = (problem){.n = n, .p = p};
    EACH (i, n * n) w->A[i] = sparse ? 0.9 * (i / n == (i + 1) % n) : uniform() / sqrt(n);
    EACH (i, p * n) w->C[i] = uniform();
    EACH (i, n) w->Q[i * n + i] = 1.5 + uniform(), w->cov[i * n + i] = 2, w->mean[i] = uniform();
    EACH (j, p) w->R[j * p + j] = 1.5 + uniform();
    EACH (i, SERIES * STEPS * p) w->y[i] = i >= STEPS * p && uniform() > 0.7 ? NAN : 3 * uniform();
}

/* Kalman's filter a cell at a time, on the state and a copy of the first. */
static answer textbook(const problem *w, int series)
{
    static double P[2 * MOST][2 * MOST], moved[2 * MOST][2 * MOST];
    int n = w->n, both = 2 * n;
    answer a = {0};
    EACH (i, both) {
        a.mean[i] = w->mean[i % n];
        EACH (j, both) P[i][j] = w->cov[i % n * n + j % n];
    }
    EACH (t, STEPS) {
        for (int side = 0; t && side < 2; side++) { /* P = (A P)', twice */
            EACH (i, both)
                EACH (j, both) {
                    moved[j][i] = i < n ? 0 : P[i][j];
                    EACH (k, i < n ? n : 0) moved[j][i] += w->A[i * n + k] * P[k][j];
                }
            EACH (i, both)
                EACH (j, both) P[i][j] = moved[i][j] + (side && i < n && j < n ? w->Q[i * n + j] : 0);
        }
        answer before = a;
        EACH (i, t ? n : 0) {
            a.mean[i] = 0;
            EACH (k, n) a.mean[i] += w->A[i * n + k] * before.mean[k];
        }
        EACH (j, w->p) {
            double error = w->y[(series * STEPS + t) * w->p + j], variance = w->R[j * w->p + j], shared[2 * MOST] = {0};
            if (isnan(error)) continue;
            EACH (i, both)
                EACH (k, n) shared[i] += P[i][k] * w->C[j * n + k];
            EACH (k, n) error -= w->C[j * n + k] * a.mean[k], variance += w->C[j * n + k] * shared[k];
            a.loglike -= (log(8 * atan(1) * variance) + error * error / variance) / 2;
            EACH (i, both) {
                a.mean[i] += shared[i] * error / variance;
                EACH (k, both) P[i][k] -= shared[i] * shared[k] / variance;
            }
        }
    }
    EACH (i, both) a.var[i] = P[i][i];
    return a;
}

static ka_model model_of(const problem *w)
{
    return (ka_model){.states = w->n,
                      .outputs = w->p,
                      .transition = {.data = w->A},
                      .observation = {.data = w->C},
                      .process_cov = {.data = w->Q},
                      .obs_cov = {.data = w->R},
                      .prior_mean = {.data = w->mean},
                      .prior_cov = {.data = w->cov},
                      .independent = true};
}

static ka_data data_of(const problem *w)
{
    return (ka_data){(const char *)w->y, 8 * STEPS * w->p, 8 * w->p, 8, .steps = STEPS};
}

static double means[SERIES * STEPS * MOST], covs[SERIES * STEPS * MOST * MOST];

/* The row of `means` and `covs` against the last state, or the first. */
static void expect_moments(const char *what, int n, int row, const answer *a, bool first)
{
    EACH (i, n) {
        expect(what, means[row * n + i], a->mean[first * n + i]);
        expect(what, covs[(row * n + i) * n + i], a->var[first * n + i]);
    }
}

static void check_verbs(const ka_core *core, const problem *w, const answer *answers, ka_precision precision, int count)
{
    static const ka_verb verbs[] = {KA_LOGLIKE, KA_FILTER, KA_SMOOTH, KA_TWO_FILTER, KA_FIXED_LAG, KA_FIXED_POINT};
    static const char *const names[] = {"loglike", "filter", "smooth", "two-filter", "fixed lag", "fixed point"};
    EACH (v, 6) {
        double loglikes[SERIES];
        ka_job job = {verbs[v], KA_STATE, precision, model_of(w), data_of(w), {loglikes}, 0, STEPS, .series = count};
        if (v) job.out.mean = means, job.out.cov = covs;
        if (verbs[v] == KA_FIXED_LAG) job.lag = STEPS - 1;
        expect(names[v], core->run(&job, 0, count).code, KA_OK);
        EACH (i, count) {
            expect(names[v], loglikes[i], answers[i].loglike);
            if (v) expect_moments(names[v], w->n, (i + 1) * STEPS - 1, &answers[i], verbs[v] == KA_FIXED_POINT);
            if (v > 1 && verbs[v] != KA_FIXED_POINT) expect_moments(names[v], w->n, i * STEPS, &answers[i], true);
        }
    }
}

/* The gradient in the prior's mean is its precision times what the data add to that mean. */
static void check_score(const ka_core *core, const problem *w, const answer *a, ka_precision precision)
{
    int n = w->n;
    double loglike, centre[MOST] = {0}, *sums = calloc(2 * (n + w->p) * (2 * n + w->p + 1), sizeof(double));
    ka_job job = {KA_SCORE, KA_STATE, precision, model_of(w), data_of(w), .steps = STEPS, .series = 1};
    job.out = (ka_results){&loglike, .sums = sums, .centre = centre, .prior = covs}, job.detail = KA_FULL_GRADIENT;
    expect("score", core->run(&job, 0, 1).code, KA_OK);
    EACH (i, n) expect("score", covs[i], (a->mean[n + i] - w->mean[i]) / w->cov[0]);
    free(sums);
}

static void check_stream(const ka_core *core, const problem *w, const answer *a, ka_precision precision)
{
    ka_model model = model_of(w);
    ka_stream_options options = {.series = 1, .precision = precision};
    ka_stream *stream = core->stream_open(&model, &options);
    EACH (t, STEPS) {
        expect("stream", core->stream_update(stream, w->y + t * w->p, NULL).code, KA_OK);
        if (t != STEPS / 2) continue;
        int64_t size = core->stream_save(stream, covs);
        core->stream_close(stream);
        stream = core->stream_open(&model, &options);
        expect("restore", core->stream_restore(stream, covs, size).code, KA_OK);
    }
    ka_summary now = core->stream_summary(stream, 0);
    expect("stream", now.loglike, a->loglike);
    EACH (i, w->n) expect("stream", now.mean[i], a->mean[i]);
    core->stream_close(stream);
}

/* The series' rows come in turns, under scattered keys, and a checkpoint is taken halfway. */
static void check_bank(const ka_core *core, const problem *w, const answer *answers, ka_precision precision, int count)
{
    static double rows[SERIES * MOST];
    ka_model model = model_of(w);
    ka_bank_options options = {.precision = precision};
    ka_bank *bank = core->bank_open(&model, &options);
    int64_t numbers[SERIES];
    double shares[SERIES], loglikes[SERIES] = {0};
    EACH (i, count) numbers[i] = 1000003 * (i - 4);
    ka_events events = {KA_UPDATE, {count, numbers}, .rows = rows, .loglike = shares};
    EACH (t, STEPS) {
        EACH (k, count * w->p) rows[k] = w->y[(k / w->p * STEPS + t) * w->p + k % w->p];
        expect("bank", core->bank_take(bank, &events).code, KA_OK);
        EACH (i, count) loglikes[i] += shares[i];
        if (t != STEPS / 2) continue;
        int64_t size = core->bank_save(bank, covs);
        core->bank_close(bank);
        bank = core->bank_open(&model, &options);
        expect("restore a bank", core->bank_restore(bank, covs, size).code, KA_OK);
    }
    expect("bank", core->bank_read(bank, &events.keys, &(ka_holdings){.mean = means, .cov = covs}).code, KA_OK);
    EACH (i, count) expect("bank", loglikes[i], answers[i].loglike), expect_moments("bank", w->n, i, &answers[i], false);
    expect("remove", core->bank_remove(bank, &(ka_keys){1, numbers}).code, KA_OK);
    expect("remove", (double)core->bank_size(bank), count - 1);
    core->bank_close(bank);
}

static void check_equal_regimes(const ka_whole_core *whole, const problem *w, const answer *a, ka_method method)
{
    const ka_model models[] = {model_of(w), model_of(w)};
    const double table[] = {0.9, 0.1, 0.3, 0.7, 0.5, 0.5};
    double loglike, regimes[2 * STEPS];
    ka_recursion *r = whole->recursion_open(&(ka_plan){method, models, 2, .table = table, .most_steps = STEPS});
    ka_regime_job job = {KA_REGIMES_SMOOTH, .loglike = &loglike, .mean = means, .regimes = regimes, .cov = covs};
    expect("regimes", whole->switching_solve(r, &(ka_feed){data_of(w), .restarts = true}, &job).code, KA_OK);
    expect("regimes", loglike, a->loglike);
    expect_moments("regimes", w->n, 0, a, true);
    whole->recursion_close(r);
}

/* Under a flat prior, a constant's estimate is the average. */
static void check_flat_prior(const ka_core *core, problem *w)
{
    draw_problem(w, 1, 1, false);
    w->A[0] = w->C[0] = 1, w->Q[0] = w->cov[0] = w->mean[0] = 0;
    ka_job job = {KA_SMOOTH, .model = model_of(w), data_of(w), {.mean = means, .cov = covs}, 0, STEPS, .series = 1};
    job.model.prior_flat.data = w->C;
    expect("flat", core->run(&job, 0, 1).code, KA_OK);
    answer a = {.var = {w->R[0] / STEPS}};
    EACH (t, STEPS) a.mean[0] += w->y[t] / STEPS;
    expect_moments("flat", 1, 0, &a, false);
}

/* From a known 0, a Wiener process that is seen once, at the time 3, has the gain 3 q / (3 q + r). */
static void check_continuous_bank(const ka_core *core, problem *w)
{
    draw_problem(w, 1, 1, false);
    w->C[0] = 1, w->A[0] = w->cov[0] = w->mean[0] = 0;
    ka_model model = model_of(w);
    ka_bank *bank = core->bank_open(&model, &(ka_bank_options){.continuous = true});
    const int64_t twice[] = {7, 7};
    const double times[] = {0, 3}, rows[] = {NAN, 5}, gain = 3 * w->Q[0] / (3 * w->Q[0] + w->R[0]);
    ka_events events = {KA_UPDATE, {2, twice}, {times, 1}, rows, .mean = means, .cov = covs};
    expect("continuous", core->bank_take(bank, &events).code, KA_OK);
    expect_moments("continuous", 1, 1, &(answer){.mean = {5 * gain}, .var = {gain * w->R[0]}}, false);
    core->bank_close(bank);
}

int main(void)
{
    static const int states[] = {1, 2, 3, 4, 5, 6, 7, 8, 9, 13, 17, 33}, outputs[] = {1, 2, 3, 4, 11};
    static problem w;
    static answer answers[SERIES];
    const ka_core *core;
    EACH (shape, 12 * 5) {
        int n = states[shape / 5], p = outputs[shape % 5], count = n <= 4 ? SERIES : 2;
        draw_problem(&w, n, p, n > 9 && p == 1);
        EACH (i, count) answers[i] = textbook(&w, i);
        for (int k = 0; (core = ka_available_core(k)); k++) {
            for (ka_precision precision = KA_AUTO; precision <= KA_CAREFUL; precision++) {
                snprintf(context, sizeof context, "%s, %d x %d, precision %d", core->name, n, p, (int)precision);
                check_verbs(core, &w, answers, precision, count);
                check_score(core, &w, answers, precision);
                check_stream(core, &w, answers, precision);
                check_bank(core, &w, answers, precision, count);
            }
            EACH (kim, 2) check_equal_regimes((const ka_whole_core *)core, &w, answers, kim ? KA_KIM : KA_IMM);
        }
    }
    for (int k = 0; (core = ka_available_core(k)); k++) {
        check_flat_prior(core, &w), check_continuous_bank(core, &w);
        printf("%s ", core->name);
    }
    printf("- %d checks, %d failed\n", checks, failures);
    return failures > 0;
}
