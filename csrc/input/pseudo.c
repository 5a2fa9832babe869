#include "input/pseudo.h"

#include "linalg/matrix.h"

/* A cell's squared slope over its curvature. Beyond this the Gaussian's log density would cancel in rounding. */
#define MOST_MISFIT 1e9
/* Up to this squared change of the signal, Newton's step surely rises: for a count, and in Student's scale. */
#define SAFE_STEP 0.25
#define SAFE_STUDENT_STEP 0.0025
/* A longer step of a count that gains less than this is one of an endless march. */
#define LEAST_GAIN 1e-9
enum { MOST_HALVINGS = 40, REMEMBERED = 64 };

/* So that each law has loops of its own. */
#define UNDER_ITS_LAW(function, c, ...)                                                                                \
    ((c)->law == KA_POISSON    ? function(KA_POISSON, c, __VA_ARGS__)                                                  \
     : (c)->law == KA_STUDENT  ? function(KA_STUDENT, c, __VA_ARGS__)                                                  \
     : (c)->law == KA_BINOMIAL ? function(KA_BINOMIAL, c, __VA_ARGS__)                                                 \
                               : function(KA_NEGATIVE_BINOMIAL, c, __VA_ARGS__))

/* The cells from `at` on. Those that are not seen, or are past the end, are made harmless. */
typedef struct {
    idx at, count;
    mask is_seen;
    lane_cells own;
} piece;

INLINE vec part_of(piece s, const double *all)
{
    return s.count == LANES ? load(all + s.at) : load_some(all + s.at, s.count);
}
INLINE vec seen_only(piece s, vec v) { return pick(s.is_seen, v, splat(0)); }

INLINE void put_part(piece s, double *all, vec v)
{
    if (s.count == LANES) store(all + s.at, v);
    else store_some(all + s.at, s.count, v);
}

/* No trials and no exposure make a gap. */
INLINE piece piece_at(const ka_pseudo *c, idx at)
{
    piece s = {at, least(LANES, c->count - at)};
    const vec y = part_of(s, c->y), size = c->sizes_vary ? part_of(s, c->sizes) : splat(*c->sizes);
    s.is_seen = pick(counting(0) < splat((double)s.count), size + splat(0) * y, splat(0)) > splat(0);
    s.own = (lane_cells){seen_only(s, y), pick(s.is_seen, size, splat(1)), splat(*c->shapes)};
    if (RARELY(c->outputs > 1))
        UNROLLED (lane, LANES) LANE(s.own.shape, lane) = c->shapes[(at + lane) % c->outputs];
    return s;
}

INLINE void write_cells(ka_law law, const ka_pseudo *c, piece s, vec signal, vec step)
{
    const bend here = bend_at(law, s.own, signal, step);
    const vec var = splat(1) / at_least(here.weight, here.slope * here.slope * splat(1 / MOST_MISFIT));
    put_part(s, c->signal, signal), put_part(s, c->vars, pick(s.is_seen, var, splat(1)));
    put_part(s, c->cells, pick(s.is_seen, add_mul(signal, here.slope, var), splat(NAN)));
}

static void spread_variances(const ka_pseudo *c)
{
    const idx p = c->outputs;
    EACH (row, c->covs == c->vars ? 0 : c->count / p)
        EACH (j, p) c->covs[(row * p + j) * p + j] = c->vars[row * p + j];
}

INLINE void begin(ka_law law, const ka_pseudo *c, bool is_pulled)
{
    EACH_VECTOR (at, c->count) {
        const piece s = piece_at(c, at);
        const vec given = part_of(s, c->signal), signal = pick(given == given, given, own_mode(law, s.own));
        put_part(s, c->pull, splat(0));
        write_cells(law, c, s, signal, pick(given == given, splat(is_pulled ? INFINITY : 0), splat(0)));
    }
    spread_variances(c);
}

void pseudo_begin(const ka_pseudo *c, bool is_pulled) { UNDER_ITS_LAW(begin, c, is_pulled); }

INLINE vec pull_at(const ka_pseudo *c, piece s, vec signal)
{
    return seen_only(s, (part_of(s, c->cells) - signal) / part_of(s, c->vars));
}

/* What the log posterior gains by this share of the step, with an allowance for its rounding. */
INLINE double gain_of(ka_law law, const ka_pseudo *c, const double *smoothed, double share)
{
    vec gain = splat(0), size = splat(0);
    EACH_VECTOR (at, c->count) {
        const piece s = piece_at(c, at);
        const vec signal = part_of(s, c->signal), end = part_of(s, smoothed), step = splat(share) * (end - signal);
        const vec pull = add_mul(part_of(s, c->pull), splat(share / 2), pull_at(c, s, end) - part_of(s, c->pull));
        const vec before = misfit(law, s.own, signal);
        gain += seen_only(s, sub_mul(misfit(law, s.own, signal + step) - before, pull, step));
        size += seen_only(s, magnitude(pull * signal) - before);
    }
    return sum_lanes(gain) + 1e-12 * sum_lanes(size);
}

/* What Newton's quadratic promises, twice over. */
static double promise_of(const ka_pseudo *c, const double *smoothed)
{
    vec promise = splat(0);
    EACH_VECTOR (at, c->count) {
        const piece s = piece_at(c, at);
        const vec signal = part_of(s, c->signal);
        promise += seen_only(s, (pull_at(c, s, signal) - part_of(s, c->pull)) * (part_of(s, smoothed) - signal));
    }
    return sum_lanes(promise);
}

INLINE ka_progress step(ka_law law, const ka_pseudo *c, const double *smoothed, bool is_pulled, double tolerance)
{
    vec squares = splat(0), finite = splat(0);
    EACH_VECTOR (at, c->count) {
        const piece s = piece_at(c, at);
        const vec change = seen_only(s, part_of(s, smoothed) - part_of(s, c->signal));
        const vec real = at_least(magnitude(change) - splat(1e-13) * magnitude(s.own.y), splat(0));
        squares = at_least(squares, law == KA_STUDENT ? real * real / s.own.size : change * change);
        finite = add_mul(finite, splat(0), change);
    }
    double longest = 0, share = 1;
    UNROLLED (lane, LANES) longest = larger(longest, LANE(squares, lane));
    const bool is_checked = is_pulled && longest > (law == KA_STUDENT ? SAFE_STUDENT_STEP : SAFE_STEP);
    if (sum_lanes(finite) != 0 || (is_checked && law != KA_STUDENT && promise_of(c, smoothed) < LEAST_GAIN))
        return KA_NO_MODE;
    for (idx halvings = 0; is_checked && !(gain_of(law, c, smoothed, share) >= 0); share /= 2)
        if (++halvings == MOST_HALVINGS) return KA_STUCK;
    EACH_VECTOR (at, c->count) {
        const piece s = piece_at(c, at);
        const vec signal = part_of(s, c->signal), end = part_of(s, smoothed), change = seen_only(s, end - signal);
        put_part(s, c->pull, add_mul(part_of(s, c->pull), splat(share), pull_at(c, s, end) - part_of(s, c->pull)));
        write_cells(law, c, s, add_mul(signal, splat(share), change), change);
    }
    spread_variances(c);
    return longest < tolerance * tolerance ? KA_AT_MODE : KA_MOVING;
}

ka_progress pseudo_step(const ka_pseudo *c, const double *smoothed, bool is_pulled, double tolerance)
{
    return UNDER_ITS_LAW(step, c, smoothed, is_pulled, tolerance);
}

/* Σ log p(y | signal) - log g(cell | signal), but for the constants of both. */
INLINE double log_ratio_under(ka_law law, const ka_pseudo *c, const double *signals)
{
    vec sum = splat(0);
    EACH_VECTOR (at, c->count) {
        const piece s = piece_at(c, at);
        const vec signal = part_of(s, signals), half = (part_of(s, c->cells) - signal) * splat(0.5);
        sum += seen_only(s, add_mul(misfit(law, s.own, signal), half, pull_at(c, s, signal)));
    }
    return sum_lanes(sum);
}

static double log_ratio(const ka_pseudo *c, const double *signals)
{
    return UNDER_ITS_LAW(log_ratio_under, c, signals);
}

double pseudo_correction(const ka_pseudo *c)
{
    struct {
        double y, size, shape, constant;
    } known[REMEMBERED], *last; /* most cells repeat an earlier one */
    const idx slots = c->count < REMEMBERED ? 1 : REMEMBERED;
    EACH (i, slots) known[i].y = NAN;
    deviance gaussian = NO_DEVIANCE;
    for (idx at = 0, j = 0; at < c->count; at++, j = j + 1 < c->outputs ? j + 1 : 0) {
        if (isnan(c->cells[at])) continue;
        const double y = c->law == KA_STUDENT ? 0 : c->y[at], shape = c->shapes[j];
        const double size = c->law >= KA_BINOMIAL ? c->sizes[at * c->sizes_vary] : 1;
        last = known + ((idx)smaller(y, 0x1p52) & (slots - 1));
        if (RARELY(last->y != y || last->size != size || last->shape != shape))
            last->y = y, last->size = size, last->shape = shape, last->constant = log_constant(c->law, y, size, shape);
        deviance_add(&gaussian, c->vars[at], 2 * last->constant);
    }
    return log_ratio(c, c->signal) + deviance_value(gaussian) / 2;
}

void pseudo_stage(const ka_pseudo *all, ka_pseudo_stage stage, const ka_pseudo_series *series)
{
    const idx p = all->outputs;
    EACH (i, series->count) {
        const idx first = series->starts[i] * p;
        ka_pseudo c = *all;
        c.count = series->starts[i + 1] * p - first, c.y += first, c.sizes += first * c.sizes_vary, c.shapes += i * p;
        c.signal += first, c.pull += first, c.cells += first, c.vars += first, c.covs += first * p;
        const double *signals = series->signals ? series->signals + first : NULL;
        int32_t *progress = series->progress + i;
        if (stage == KA_BEGIN) pseudo_begin(&c, false), *progress = KA_UNPULLED;
        if (stage == KA_STEP && *progress <= KA_MOVING) {
            *progress = (int32_t)pseudo_step(&c, signals, *progress == KA_MOVING, series->tolerance);
            EACH (at, *progress == KA_NO_MODE ? c.count : 0) c.cells[at] = NAN;
        }
        if (stage == KA_CORRECT_LOGLIKE) series->sums[i] = pseudo_correction(&c);
        EACH (draw, stage == KA_WEIGH ? series->draws : 0)
            series->sums[draw * series->count + i] = log_ratio(&c, signals + draw * all->count);
    }
}
