#include "input/linearise.h"

#include "base/density.h"

/* Of a function's value, relative to the size of its terms. */
#define ROUNDING (8 * DBL_EPSILON)
/* No deviation counts as less than this share of the mean, nor one given other states as less than this of its own. */
#define THINNEST 0x1p-36
#define FLATTEST 1e-6
/* How much the slopes on the two sides of the mean may differ, and by what factor a step then shrinks. */
#define MOST_BEND 4e-4
#define SHRINKAGE 0x1p-8
/* The factor from one secant to the next. */
#define GROWTH 0x1p10
enum { MOST_SHRINKINGS = 4, MOST_SECANTS = 6 };

lineariser *lineariser_open(arena *a, const ka_nonlinear *functions, const ka_model *model)
{
    const idx n = model->states, q = most(n, model->outputs), points = 2 * n + 1;
    lineariser *l = arena_take(a, 1, sizeof *l);
    if (a->failed) return NULL;
    *l = (lineariser){functions, n, model->inputs, {n, model->outputs}};
    EACH (side, KA_SIDES) {
        const idx size = l->sizes[side];
        l->found[side] = (ka_affine){take_doubles(a, size * n), take_doubles(a, size), take_doubles(a, size * size)};
    }
    l->moments = take_doubles(a, n + n * n), l->origin = take_doubles(a, n + n * n);
    l->earlier = take_doubles(a, model->outputs * n);
    l->pseudo = take_doubles(a, 6 * model->outputs);
    l->stds = take_doubles(a, n), l->steps = take_doubles(a, n);
    l->shifts = take_matrix(a, 2 * n, n), l->changes = take_matrix(a, 2 * n, q);
    l->slopes = take_matrix(a, n, q), l->secants = take_matrix(a, n, q);
    l->value = take_doubles(a, padded(q)), l->terms = take_doubles(a, padded(q));
    l->points = take_doubles(a, points * n), l->handed = take_doubles(a, points * n + l->k);
    l->results = take_doubles(a, points * q), l->spare = take_doubles(a, padded(q));
    EACH (j, a->failed ? 0 : n) l->origin[n + j * n + j] = 1;
    return l;
}

/* The greatest that is no larger. Steps of such sizes add no rounding of their own. */
INLINE double power_of_two(double size)
{
    uint64_t bits;
    memcpy(&bits, &size, sizeof bits);
    bits &= 0x7ff0000000000000;
    memcpy(&size, &bits, sizeof size);
    return size;
}

/* Where and why a function failed. */
typedef struct {
    idx point; /* -1 if it did not */
    ka_blame why;
} failure;

/* At the first `count` points, with `width` numbers for each variable. */
static failure evaluate(lineariser *l, const ka_function *f, idx count, idx width, double *out)
{
    double *inputs = l->handed + count * l->n;
    copy_exactly(count * l->n, l->handed, l->points);
    copy_exactly(l->k, inputs, l->inputs);
    const idx done = f->apply(f->self, count, l->handed, inputs, out), size = l->q * width;
    if (done < 0) l->code = KA_INTERRUPTED;
    if (done < count) return (failure){most(0, done), KA_REFUSED};
    EACH (i, all_below(count * size, out, INFINITY, false) ? 0 : count * size) {
        if (isfinite(out[i])) continue;
        if (!l->seen || !isnan(l->seen[i % size / width])) return (failure){i / size, KA_NOT_FINITE};
        out[i] = NAN;
    }
    return (failure){-1};
}

static bool blame(lineariser *l, const ka_function *f, failure own)
{
    if (l->code != KA_OK) return false;
    l->model->blame(f->self, l->mean == l->origin ? KA_NOT_LINEAR : own.why, l->points + own.point * l->n, l->inputs);
    l->code = KA_BAD_FUNCTION;
    return false;
}

/* At the mean and at its `shifts`, which become what rounding made of them. */
static failure evaluate_around(lineariser *l)
{
    const idx n = l->n, q = l->q;
    copy_exactly(n, l->points, l->mean);
    EACH (k, 2 * n)
        EACH (j, n) AT(l->shifts, k, j) = (l->points[(1 + k) * n + j] = l->mean[j] + AT(l->shifts, k, j)) - l->mean[j];
    const failure own = evaluate(l, &l->map->value, 2 * n + 1, 1, l->results);
    if (own.point >= 0) return own;
    unpack(1, q, one_row(l->value), l->results), unpack(2 * n, q, l->changes, l->results + q);
    EACH (k, 2 * n) add_scaled(q, row(l->changes, k), -1, l->value);
    /* The changes of a pair about cancel, unless an angle has wrapped. */
    EACH (i, l->map->angles ? q : 0)
        EACH (k, l->map->angles[i] ? n : 0) {
            double *up = &AT(l->changes, 2 * k, i), *down = &AT(l->changes, 2 * k + 1, i);
            if (fabs(*up + *down) > TWO_PI / 2) *up = remainder(*up, TWO_PI), *down = remainder(*down, TWO_PI);
        }
    return own;
}

/* Once there are slopes, for points up to so many deviations away. Leaves each variable's own deviation, roughly, in
 * `spare`. */
static void size_terms(lineariser *l, double reach)
{
    EACH_VECTOR (i, l->q) {
        vec terms = magnitude(load(l->value + i)), spread = splat(0);
        EACH (j, l->n) {
            const vec slope = magnitude(load(&AT(l->slopes, j, i)));
            terms = add_mul(terms, slope, splat(fabs(l->mean[j])));
            spread = add_mul(spread, slope, splat(l->stds[j]));
        }
        store(l->terms + i, add_mul(terms, spread, splat(reach))), store(l->spare + i, spread);
    }
}

/* Whether the secants account for the changes at all of the near points. */
static bool secants_fit(const lineariser *l)
{
    EACH (k, 2 * l->n)
        EACH_VECTOR (i, l->q) {
            vec rest = load(&AT(l->changes, k, i));
            EACH (j, l->n) rest = sub_mul(rest, splat(AT(l->shifts, k, j)), load(&AT(l->secants, j, i)));
            const int misfits = lane_bits(magnitude(rest) > splat(2 * ROUNDING) * load(l->terms + i));
            if (misfits & ((1 << least(LANES, l->q - i)) - 1)) return false;
        }
    return true;
}

/* The step along state j whose secant has all but two bits right. */
static double needed_step(const lineariser *l, idx j)
{
    double step = 0;
    EACH (i, l->q) {
        const double slope = fabs(AT(l->slopes, j, i));
        if (l->spare[i] > 0) step = larger(step, l->terms[i] / (slope > 0 ? slope : l->spare[i] / l->stds[j]));
    }
    return step / 4;
}

/* The function is straight at the near points. If it is linear, their rounding may be too much for a hard problem, so
 * take ever longer secants while they still fit. A failure out there is not the user's. Returns whether any did. */
static bool lengthen(lineariser *l)
{
    const idx n = l->n, q = l->q;
    EACH (round, MOST_SECANTS) {
        bool is_short = l->mean == l->origin && round == 0;
        EACH (j, n) {
            const double step = l->stds[j] > 0 ? smaller(needed_step(l, j), GROWTH * l->steps[j]) : 0;
            is_short |= step > 2 * l->steps[j];
            l->steps[j] = 2 * power_of_two(larger(step, l->stds[j]));
            copy_exactly(n, l->points + j * n, l->mean);
            l->points[j * n + j] += copysign(l->steps[j], l->mean[j]);
        }
        if (!is_short) return round > 0;
        if (evaluate(l, &l->map->value, n, 1, l->results).point >= 0) return round > 0;
        EACH (j, n) {
            const double step = l->points[j * n + j] - l->mean[j];
            EACH (i, q) AT(l->secants, j, i) = step != 0 ? (l->results[j * q + i] - l->value[i]) / step : 0;
        }
        if (!secants_fit(l)) return round > 0;
        copy_rows(n, q, l->slopes, l->secants);
    }
    return true;
}

/* From the steps h and -2 h. Unequal ones show the bend of an odd function too. Returns whether all is straight, and
 * shrinks the steps along which it bends too much. */
static bool find_slopes(lineariser *l, bool *has_shrunk)
{
    const idx n = l->n, q = l->q;
    EACH (j, n) {
        const double up = AT(l->shifts, 2 * j, j), down = -AT(l->shifts, 2 * j + 1, j);
        double *ahead = row(l->secants, j), *slope = row(l->slopes, j);
        scale_row(q, ahead, up > 0 ? 1 / up : 0, row(l->changes, 2 * j));
        scale_row(q, slope, up > 0 ? -up / down / (up + down) : 0, row(l->changes, 2 * j + 1));
        add_scaled(q, slope, up > 0 ? down / (up + down) : 0, ahead);
    }
    size_terms(l, 0x1p-14);
    bool is_straight = true;
    EACH (j, n) {
        bool is_bent = false;
        EACH (i, q) {
            const double bend = fabs(AT(l->secants, j, i) - AT(l->slopes, j, i));
            if (!(bend * l->steps[j] > ROUNDING * l->terms[i])) continue;
            is_straight = false, is_bent |= bend * l->stds[j] > MOST_BEND * l->spare[i];
        }
        if (is_bent) l->steps[j] *= SHRINKAGE, *has_shrunk = true;
    }
    return is_straight;
}

/* A step balances the rounding, which goes by the mean, against the bend, which the filter takes to be slight over a
 * deviation. After a vague prior it need not be, so a step shrinks where the function bends or fails. */
static bool differentiate(lineariser *l, bool *is_straight)
{
    const idx n = l->n;
    EACH (j, n) {
        const double std = l->stds[j], ratio = std > 0 ? 1 + fabs(l->mean[j]) / std : 1;
        l->steps[j] =
            power_of_two(std) * 0x1p-14 * (double)((idx)1 << ilogb(ratio) / 3); /* a few (ε ratio)^(1/3) std */
    }
    for (idx bends = 0, failures = 0;;) {
        clear_rows(2 * n, n, l->shifts);
        EACH (j, n) {
            l->steps[j] = larger(l->steps[j], 16 * DBL_EPSILON * fabs(l->mean[j]));
            AT(l->shifts, 2 * j, j) = l->steps[j], AT(l->shifts, 2 * j + 1, j) = -2 * l->steps[j];
        }
        const failure own = evaluate_around(l);
        bool has_shrunk = false;
        if (own.point == 0 || (own.point > 0 && failures++ == MOST_SHRINKINGS * n))
            return blame(l, &l->map->value, own);
        if (own.point > 0) l->steps[(own.point - 1) / 2] *= SHRINKAGE;
        else if (*is_straight = find_slopes(l, &has_shrunk), !has_shrunk || bends++ == MOST_SHRINKINGS) return true;
    }
}

static bool take_jacobian(lineariser *l)
{
    copy_exactly(l->n, l->points, l->mean);
    failure own = evaluate(l, &l->map->value, 1, 1, l->value);
    if (own.point >= 0) return blame(l, &l->map->value, own);
    if ((own = evaluate(l, &l->map->jacobian, 1, l->n, l->results)).point >= 0) return blame(l, &l->map->jacobian, own);
    EACH (i, l->q)
        EACH (j, l->n) AT(l->slopes, j, i) = l->results[i * l->n + j];
    size_terms(l, 0);
    return true;
}

/* ± reach times the rows of Cholesky's factor, with no pivoting, as other libraries have them. */
static void place_sigma_points(lineariser *l, const double *cov)
{
    const idx n = l->n;
    const mat root = {l->shifts.at, 2 * l->shifts.stride};
    unpack(n, n, root, cov);
    EACH (k, n) {
        double *own = row(root, k);
        const double least_pivot = larger(FLATTEST * l->stds[k], THINNEST * fabs(l->mean[k]));
        const double pivot = larger(own[k] > 0 ? sqrt(own[k]) : 0, least_pivot), per_pivot = pivot > 0 ? 1 / pivot : 0;
        EACH (j, n) own[j] = j < k ? 0 : j == k ? pivot : own[j] * per_pivot;
        for (idx j = k + 1; j < n; j++) add_scaled(n, row(root, j), -own[j], own);
        scale_row(n, own, l->model->reach, own), scale_row(n, row(l->shifts, 2 * k + 1), -1, own);
        l->steps[k] = l->model->reach * l->stds[k];
    }
}

/* With c[k] the second difference along direction k over 2 reach², and c their sum, the mean is the value + c. The
 * unscented covariance is what the slopes explain, and reach² Σ (c[k] - c / n) (c[k] - c / n)' + excess c c'. In this
 * form no weight is negative. */
static bool regress(lineariser *l, const double *cov, double *error_cov, bool *is_straight)
{
    const idx n = l->n, q = l->q;
    const double reach = l->model->reach;
    place_sigma_points(l, cov);
    const failure own = evaluate_around(l);
    if (own.point >= 0) return blame(l, &l->map->value, own);
    for (idx k = n - 1; k >= 0; k--) {
        double *slope = row(l->slopes, k), *up = row(l->shifts, 2 * k), *down = row(l->shifts, 2 * k + 1);
        copy_rows(1, q, one_row(slope), from(l->changes, 2 * k, 0));
        add_scaled(q, slope, -1, row(l->changes, 2 * k + 1));
        for (idx j = k + 1; j < n; j++) add_scaled(q, slope, down[j] - up[j], row(l->slopes, j));
        scale_row(q, slope, up[k] > down[k] ? 1 / (up[k] - down[k]) : 0, slope);
    }
    size_terms(l, reach);
    double *shift = l->results;
    const mat bends = l->secants;
    *is_straight = true;
    EACH (i, q) {
        shift[i] = 0;
        EACH (k, n) {
            const double second = AT(l->changes, 2 * k, i) + AT(l->changes, 2 * k + 1, i);
            const bool is_real = fabs(second) > ROUNDING * l->terms[i];
            *is_straight &= !is_real, shift[i] += AT(bends, k, i) = is_real ? second / (2 * reach * reach) : 0;
        }
        EACH (k, n) AT(bends, k, i) -= shift[i] / (double)n;
        EACH (j, i + 1) {
            double sum = 0;
            EACH (k, n) sum += AT(bends, k, i) * AT(bends, k, j);
            error_cov[i * q + j] = error_cov[j * q + i] = reach * reach * sum + l->model->excess * shift[i] * shift[j];
        }
        l->value[i] += shift[i];
    }
    return true;
}

static void begin(lineariser *l, ka_side side, const double *mean, const double *inputs, const double *seen)
{
    l->map = l->model->maps + side, l->q = l->sizes[side], l->code = KA_OK;
    l->mean = mean, l->inputs = inputs, l->seen = seen;
}

ka_code linearise(lineariser *l, ka_side side, const double *mean, const double *cov, const double *inputs,
                  const double *seen)
{
    if (l->repeats) return KA_OK;
    const idx n = l->n, q = l->sizes[side];
    const ka_affine out = l->found[side];
    /* A flat state gives no point to linearise about. A linear function needs none, and is exact about zero. */
    const bool is_flat = !all_below(n, mean, INFINITY, false);
    if (is_flat) mean = l->origin, cov = l->origin + n;
    begin(l, side, mean, inputs, seen);
    EACH (j, n) l->stds[j] = larger(sqrt(larger(cov[j * n + j], 0)), THINNEST * fabs(mean[j]));
    bool is_straight = false;
    const bool has_jacobian = l->map->jacobian.apply && l->model->reach == 0 && !is_flat;
    if (!(has_jacobian          ? take_jacobian(l)
          : l->model->reach > 0 ? regress(l, cov, out.cov, &is_straight)
                                : differentiate(l, &is_straight)))
        return l->code;
    const bool is_linear = is_straight && lengthen(l);
    if (is_flat && !is_linear) blame(l, &l->map->value, (failure){0});
    EACH (i, q) {
        double offset = l->value[i];
        EACH (j, n) offset -= (out.matrix[i * n + j] = AT(l->slopes, j, i)) * mean[j];
        out.offset[i] = fabs(offset) <= (is_straight ? ROUNDING : DBL_EPSILON) * l->terms[i] ? 0 : offset;
    }
    return l->code;
}

double turns_towards(const lineariser *l, ka_side side, idx i, double seen, const double *matrix, double offset,
                     const double *mean)
{
    const uint8_t *angles = l->model->maps[side].angles;
    if (!angles || !angles[i]) return 0;
    EACH (j, l->n) offset += matrix[i * l->n + j] != 0 ? matrix[i * l->n + j] * mean[j] : 0;
    return fabs(seen - offset) > TWO_PI / 2 ? TWO_PI * round((seen - offset) / TWO_PI) : 0;
}

ka_code add_function(lineariser *l, ka_side side, const double *point, const double *inputs, double *out)
{
    begin(l, side, point, inputs, NULL);
    copy_exactly(l->n, l->points, point);
    const failure own = evaluate(l, &l->map->value, 1, 1, l->results);
    if (own.point >= 0) blame(l, &l->map->value, own);
    EACH (i, l->code == KA_OK ? l->q : 0) out[i] += l->results[i];
    return l->code;
}
