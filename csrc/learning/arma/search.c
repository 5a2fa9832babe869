/* The search for an ARIMA model's greatest likelihood. The models of lower orders are fitted first, and each larger
 * one climbs from theirs, so that none is left below one that is nested in it. */
#include "learning/arma/search.h"

#include "base/interruption.h"
#include "learning/arma/likelihood.h"
#include "learning/arma/notches.h"
#include "learning/ascent.h"

/* Multiplications for a series: over the nested models, and over the starts that owe nothing to them. */
#define NESTING_BUDGET 1e8
#define SPREAD_BUDGET 2e7
enum { MOST_MODELS = 100, MOST_STARTS = 10, HASTY_STARTS = 2 };
/* How near its top a rival climbs. */
#define ROUGHLY 1e-3
/* Differences of the likelihood are too rough a guide beyond this. */
#define TRUSTED_INFLATION 1e7

typedef struct {
    idx orders[POLYNOMIALS];
    summit top;
} nested_model;

typedef struct {
    const ka_arima_job *job;
    arma_columns columns;
    arma_likelihood likelihood;
    climber climber;
    idx free[POLYNOMIALS], size;
    nested_model *models;
    idx count;
    summit trial;
    double *notches; /* (MOST_NOTCHES, size) */
    double effort;
    bool interrupted;
} arma_search;

/* The multiplications of one likelihood. */
static double cost_of(const arma_search *s, const idx *orders)
{
    const double count = (double)s->columns.count, q = (double)(orders[1] + s->job->period * orders[3]);
    const double p = (double)(orders[0] + s->job->period * orders[2]),
                 lags = (double)((orders[0] + 1) * (orders[2] + 1));
    return (double)s->columns.steps * (16 + 2 * q + count * (q + lags + count / 2)) + p * p * (3 + count / 2) + 500;
}

static void arma_worth(void *self, idx size, idx count, const double *points, double *values)
{
    arma_search *s = self;
    const double effort = (double)count * cost_of(s, s->likelihood.orders);
    s->interrupted = s->interrupted || should_stop(&s->effort, effort, s->job->interrupted, s->job->context);
    if (s->interrupted)
        EACH (i, count) values[i] = -INFINITY;
    else arma_loglikes(&s->likelihood, size, count, points, values);
}

/* A polynomial with a fixed term keeps its order. */
INLINE bool can_shrink(const arma_search *s, idx which) { return s->free[which] == s->job->orders[which]; }
INLINE idx terms_of(const arma_search *s, const idx *orders, idx which)
{
    return can_shrink(s, which) ? orders[which] : s->free[which];
}

static void turn_to_model(arma_search *s, const nested_model *model)
{
    s->climber.size = 0;
    EACH (which, POLYNOMIALS) {
        s->likelihood.orders[which] = model->orders[which];
        s->climber.size += terms_of(s, model->orders, which);
    }
}

/* Add the models with exactly `fewer` terms less, in the polynomials from `which` on. */
static void list_models(arma_search *s, nested_model own, idx which, idx fewer)
{
    if (which == POLYNOMIALS) {
        if (!fewer && s->count++ < MOST_MODELS) s->models[s->count - 1] = own;
        return;
    }
    own.orders[which] = s->job->orders[which];
    for (idx less = 0; less <= least(fewer, can_shrink(s, which) ? s->free[which] : 0); less++, own.orders[which]--)
        if (which < POLYNOMIALS - 1 || less == fewer) list_models(s, own, which + 1, fewer - less);
}

static double cost_of_climb(const arma_search *s)
{
    return (double)((8 + 3 * s->size) * (s->size / 4 + 1)) * cost_of(s, s->job->orders);
}

/* The whole model first, and then the nearest as far as the budget goes. An autoregression has one summit. */
static void choose_models(arma_search *s, bool has_start)
{
    const bool nests = !has_start && !s->job->is_hasty && s->job->most_steps && s->free[1] + s->free[3];
    EACH (fewer, nests ? s->size : 1) {
        const idx before = s->count;
        list_models(s, (nested_model){{0}}, 0, fewer);
        if (fewer > 1 && (s->count > MOST_MODELS || (double)s->count * cost_of_climb(s) > NESTING_BUDGET)) {
            s->count = before;
            return;
        }
    }
}

/* How many starts of its own a model's local maxima call for. */
static idx count_starts(const arma_search *s, const nested_model *model, bool has_inner)
{
    const idx *orders = model->orders, p = terms_of(s, orders, 0) + terms_of(s, orders, 2);
    const idx q = terms_of(s, orders, 1) + terms_of(s, orders, 3);
    const idx wanted = !q ? 1 : p ? least(2 * (p + q), MOST_STARTS) : 1 + least(q, 3);
    if (s->job->is_hasty) return least(wanted, HASTY_STARTS);
    const double affordable = SPREAD_BUDGET / cost_of_climb(s) / (model == s->models ? 2 : (double)s->count);
    const idx fewest = model == s->models ? 3 : !has_inner;
    return s->job->most_steps ? least(wanted, most(fewest, (idx)smaller(affordable, MOST_STARTS))) : 1;
}

/* White noise, and then points that spread evenly: the fractions of multiples of irrational numbers. */
static void spread_start(arma_search *s, const nested_model *model, idx number)
{
    static const double primes[] = {2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31};
    idx at = 0;
    EACH (which, POLYNOMIALS)
        EACH (k, terms_of(s, model->orders, which)) {
            const double turns = 0.5 + (double)(number * (1 + at / 11)) * sqrt(primes[at % 11]);
            const double reach = !can_shrink(s, which) ? 0.9 / (double)s->free[which] : which % 2 ? 1.4 : 1.8;
            s->trial.point[at++] = reach * (2 * (turns - floor(turns)) - 1);
        }
}

/* Whether the inner model lacks just one term. If so, the trial is its summit. */
static bool start_from_inner(arma_search *s, const nested_model *model, const nested_model *inner)
{
    idx fewer = 0;
    EACH (which, POLYNOMIALS)
        fewer += inner->orders[which] > model->orders[which] ? 2 : model->orders[which] - inner->orders[which];
    if (fewer != 1 || inner->top.value == -INFINITY) return false;
    double *to = s->trial.point;
    const double *from = inner->top.point;
    EACH (which, POLYNOMIALS)
        EACH (k, terms_of(s, model->orders, which)) *to++ = k < terms_of(s, inner->orders, which) ? *from++ : 0;
    return true;
}

static void climb_from_trial(arma_search *s, summit *top)
{
    ascent_climb(&s->climber, &s->trial, larger(ROUGHLY, s->job->tolerance), top);
    if (!(s->trial.value > top->value)) return;
    const summit former = *top;
    *top = s->trial, s->trial = former;
}

/* The model with so many terms less, if it has been fitted. */
static const nested_model *find_inner(const arma_search *s, const nested_model *model, const idx *fewer)
{
    static const nested_model white_noise;
    nested_model wanted = *model;
    wanted.orders[0] -= fewer[0], wanted.orders[1] -= fewer[1];
    if (!can_shrink(s, 0) || !can_shrink(s, 1)) return NULL;
    for (const nested_model *inner = model + 1; inner < s->models + s->count; inner++)
        if (!memcmp(inner->orders, wanted.orders, sizeof wanted.orders))
            return inner->top.value > -INFINITY ? inner : NULL;
    return s->count > 1 && !memcmp(white_noise.orders, wanted.orders, sizeof wanted.orders) ? &white_noise : NULL;
}

/* Screen the starts of one kind, and climb from the best. */
static void climb_from_notches(arma_search *s, nested_model *model, idx kind)
{
    const notch_kind own = notch_kind_at(kind);
    const nested_model *inner = find_inner(s, model, own.more);
    const idx size = s->climber.size;
    double values[MOST_NOTCHES];
    if (!inner) return;
    EACH (number, own.count) {
        const double *from = inner->top.point ? inner->top.point : values; /* white noise has nothing to read */
        double *to = s->notches + number * size;
        EACH (polynomial, 2) {
            notch_start(kind, number, polynomial, s->columns.steps, inner->orders[polynomial], from, to);
            from += inner->orders[polynomial], to += model->orders[polynomial];
        }
        EACH (k, size - model->orders[0] - model->orders[1]) to[k] = from[k];
    }
    arma_worth(s, size, own.count, s->notches, values);
    EACH (climb, own.kept) {
        idx best = 0;
        EACH (number, own.count) best = values[number] > values[best] ? number : best;
        EACH (k, size) s->trial.point[k] = s->notches[best * size + k];
        values[best] = -INFINITY;
        climb_from_trial(s, &model->top);
    }
}

/* A moving average's root on the unit circle is a flat summit, which a climb would only approach. */
static void settle_on_edges(arma_search *s, nested_model *model)
{
    idx at = 0;
    EACH (which, POLYNOMIALS)
        EACH (k, terms_of(s, model->orders, which)) {
            double *own = model->top.point + at++, before = *own, found;
            if (!(which % 2 && can_shrink(s, which) && fabs(sin(before)) > 0.99)) continue;
            *own = copysign(acos(0), sin(before));
            arma_worth(s, s->climber.size, 1, model->top.point, &found);
            if (found >= model->top.value - 1e-9) model->top.value = found;
            else *own = before;
        }
}

static void fit_model(arma_search *s, nested_model *model, const double *start)
{
    bool has_inner = false;
    turn_to_model(s, model);
    model->top.value = -INFINITY;
    if (start) {
        EACH (i, s->size) s->trial.point[i] = start[i];
        climb_from_trial(s, &model->top);
    }
    for (const nested_model *inner = model + 1; inner < s->models + s->count; inner++)
        if (start_from_inner(s, model, inner)) climb_from_trial(s, &model->top), has_inner = true;
    const idx starts = start ? 0 : count_starts(s, model, has_inner);
    EACH (kind, model == s->models || starts > 1 ? NOTCH_KINDS : 0) climb_from_notches(s, model, kind);
    /* Beside fixed terms, zeros may not be stationary. */
    for (idx number = 0; number < starts || (model->top.value == -INFINITY && number < 4 * MOST_STARTS); number++)
        spread_start(s, model, number), climb_from_trial(s, &model->top);
    if (model != s->models || model->top.value == -INFINITY) return;
    ascent_finish(&s->climber, &model->top, s->job->tolerance);
    if (s->job->most_steps) settle_on_edges(s, model);
}

/* The curvature of a likelihood from which parameters are concentrated out gives the others' errors exactly. */
static void find_errors(arma_search *s, idx index, idx width, double *below)
{
    const ka_arima_job *job = s->job;
    const idx k = s->size, errors = s->columns.count - s->columns.gaps;
    const double *start = job->start + index * k;
    double value, *rates = job->rates + index * (k + errors) * width;
    measure_curvature(&s->climber, start);
    EACH (i, k * k) job->curvatures[index * k * k + i] = s->climber.inverse[i];
    EACH (i, k + errors) {
        const double step = i < k ? 1e-4 : 1;
        EACH (side, 2) {
            /* A coefficient's error is undone by its opposite, which spares a pass. */
            if (i < k || (i == k && !side) || i + 1 == k + errors) {
                EACH (j, k) s->trial.point[j] = start[j] + (j == i) * (side ? -step : step);
                arma_worth(s, k, 1, s->trial.point, &value);
            }
            if (i >= k) arma_err(&s->likelihood, s->columns.gaps + i - k, side ? -step : step);
            arma_estimates(&s->likelihood, side ? below : rates + i * width);
            if (i >= k) arma_err(&s->likelihood, s->columns.gaps + i - k, side ? step : -step);
        }
        EACH (j, width) rates[i * width + j] = (rates[i * width + j] - below[j]) / (2 * step);
    }
}

static void fit_series(arma_search *s, arena *a, idx index)
{
    const ka_arima_job *job = s->job;
    idx terms = 0;
    EACH (which, POLYNOMIALS) s->size += s->free[which] = arma_free_terms(job, which), terms += job->orders[which];
    double *notes = job->notes + index * KA_ARIMA_NOTES;
    notes[KA_ARIMA_LOGLIKE] = NAN;
    if (!arma_columns_open(&s->columns, a, job, index) || s->columns.steps < s->columns.count + s->size) return;
    arma_likelihood_open(&s->likelihood, a, job, &s->columns);
    s->climber = (climber){s, arma_worth, s->size, job->most_steps, (double)s->columns.steps};
    ascent_open(&s->climber, a);
    s->models = arena_take(a, MOST_MODELS, sizeof(nested_model)), s->trial.point = take_doubles(a, s->size);
    s->notches = take_doubles(a, MOST_NOTCHES * s->size);
    const idx width = terms + job->regressors + job->has_constant + 1;
    double *spare = take_doubles(a, width);
    if (a->failed) return;
    if (job->rates) {
        find_errors(s, index, width, spare);
        return;
    }
    const double *start =
        job->start && s->size && !isnan(job->start[index * s->size]) ? job->start + index * s->size : NULL;
    choose_models(s, start);
    EACH (i, s->count) s->models[i].top.point = take_doubles(a, s->size);
    if (a->failed) return;
    for (idx i = s->count - 1; i >= 0; i--) fit_model(s, s->models + i, start);
    summit *top = &s->models->top;
    if (top->value > -INFINITY) arma_worth(s, s->size, 1, top->point, &top->value);
    if (top->value == -INFINITY || !(LANE(s->likelihood.inflation, 0) < TRUSTED_INFLATION)) return;
    EACH (i, s->size) job->points[index * s->size + i] = top->point[i];
    double *estimates = job->estimates + index * width;
    notes[KA_ARIMA_LOGLIKE] = top->value, notes[KA_ARIMA_GAIN] = arma_estimates(&s->likelihood, estimates);
    notes[KA_ARIMA_PROMISE] = top->promise, notes[KA_ARIMA_BLUNTNESS] = top->bluntness;
}

ka_status fit_arimas(const ka_arima_job *job, int64_t begin, int64_t end)
{
    double effort = 0;
    for (idx index = begin; index < end; index++) {
        arena a = {0};
        arma_search s = {job, .effort = effort};
        fit_series(&s, &a, index);
        const ka_code code = a.failed ? KA_NO_MEMORY : s.interrupted ? KA_INTERRUPTED : KA_OK;
        arena_free(&a);
        if (code != KA_OK) return (ka_status){code, index};
        effort = s.effort;
    }
    return (ka_status){KA_OK};
}
