#include "learning/ascent.h"

#define LONGEST_STEP 1.0
#define LEAST_CURVATURE 1e-3
#define SAME_SUMMIT 0.1
/* The differences: one-sided, two-sided, and second. */
#define FORWARD 1e-6
#define CENTRAL 1e-4
#define SECOND 1e-3

void ascent_open(climber *c, arena *a)
{
    const idx k = c->size;
    c->points = take_doubles(a, (2 * k + 1) * k), c->values = take_doubles(a, 2 * k + 1);
    c->inverse = take_doubles(a, k * k), c->factor = take_doubles(a, k * k);
    c->gradient = take_doubles(a, k), c->slopes = take_doubles(a, k), c->step = take_doubles(a, k);
    c->trial = take_doubles(a, k), c->moved = take_doubles(a, k);
}

static void repeat_point(climber *c, idx count, const double *point)
{
    EACH (i, count)
        EACH (j, c->size) c->points[i * c->size + j] = point[j];
}

/* The value at a point, and its gradient. A point on the brink has no value. */
static double survey(climber *c, const double *point, bool precise, double *gradient)
{
    const idx k = c->size, count = 1 + (precise ? 2 * k : k);
    const double h = precise ? CENTRAL : FORWARD;
    repeat_point(c, count, point);
    EACH (i, count - 1) c->points[(1 + i) * k + i % k] += i < k ? h : -h;
    c->worth(c->self, k, count, c->points, c->values);
    double sum = c->values[0];
    EACH (i, k) sum += gradient[i] = (c->values[1 + i] - c->values[precise ? 1 + k + i : 0]) / (precise ? 2 * h : h);
    return isfinite(sum) ? c->values[0] : -INFINITY;
}

/* BFGS. Where the surface was not concave along the step, be bolder instead. */
static void learn_curvature(climber *c)
{
    const idx k = c->size;
    double *change = c->gradient;
    EACH (i, k) change[i] -= c->slopes[i];
    EACH (i, k) c->moved[i] = dot(k, c->inverse + i * k, change);
    const double along = dot(k, c->step, change), weight = 1 + dot(k, change, c->moved) / along;
    EACH (i, k)
        EACH (j, k)
            c->inverse[i * k + j] +=
                along > 1e-100 ? ((weight * c->step[i] - c->moved[i]) * c->step[j] - c->step[i] * c->moved[j]) / along
                               : c->inverse[i * k + j];
}

static bool is_behind(idx k, const summit *at, const summit *rival)
{
    bool close = rival && at->value < rival->value;
    EACH (i, k) close = close && fabs(at->point[i] - rival->point[i]) < SAME_SUMMIT;
    return close;
}

/* It leaves the step that it did not take. */
static void ascend(climber *c, summit *at, double tolerance, bool precise, const summit *rival)
{
    const idx k = c->size;
    at->value = survey(c, at->point, precise, c->gradient), at->promise = INFINITY;
    double shrink = 1, gained = precise ? 0 : INFINITY;
    for (idx taken = 0; at->value > -INFINITY; taken++) {
        EACH (i, k) c->step[i] = dot(k, c->inverse + i * k, c->gradient);
        at->promise = dot(k, c->step, c->gradient) / 2;
        const double noise = 1e-14 * fabs(at->value);
        /* After a large gain the curvature is stale, and so is the promise. */
        bool is_top = at->promise <= tolerance + noise && (gained <= 30 * tolerance || at->promise <= 1e-3 * tolerance);
        if (is_top || shrink < 1e-7 || taken == c->most_steps || is_behind(k, at, rival)) return;
        double longest = LONGEST_STEP;
        EACH (i, k) longest = larger(longest, fabs(c->step[i]));
        EACH (i, k) c->trial[i] = at->point[i] + (c->step[i] *= shrink * LONGEST_STEP / longest);
        const double found = survey(c, c->trial, precise, c->slopes), expected = dot(k, c->step, c->gradient);
        if (found >= at->value + 1e-4 * expected - noise) {
            learn_curvature(c);
            gained = found - at->value, at->value = found, shrink = 1;
            EACH (i, k) at->point[i] = c->trial[i], c->gradient[i] = c->slopes[i];
        } else { /* go to the top of the parabola through what is known */
            shrink *= smaller(0.5, larger(0.1, expected / (2 * (expected - (found - at->value)))));
            gained = 0;
        }
    }
}

static void guess_curvature(climber *c)
{
    EACH (i, c->size)
        EACH (j, c->size) c->inverse[i * c->size + j] = (i == j) / c->curvature;
}

void ascent_climb(climber *c, summit *at, double tolerance, const summit *rival)
{
    guess_curvature(c);
    ascend(c, at, tolerance, false, rival);
}

bool measure_curvature(climber *c, const double *point)
{
    const idx k = c->size;
    double sum = 0;
    EACH (i, k) {
        repeat_point(c, 2 * i + 3, point);
        EACH (j, i + 1)
            EACH (side, 2) {
                double *own = c->points + (1 + 2 * j + side) * k, h = side ? -SECOND : SECOND;
                own[i] = point[i] + h, own[j] = point[j] + h;
            }
        c->worth(c->self, k, 2 * i + 3, c->points, c->values);
        for (idx j = i; j >= 0; j--) {
            double bend = (2 * c->values[0] - c->values[1 + 2 * j] - c->values[2 + 2 * j]) / (SECOND * SECOND);
            sum += c->inverse[i * k + j] = j == i ? bend : (bend - c->inverse[i * k + i] - c->inverse[j * k + j]) / 2;
        }
    }
    return isfinite(sum);
}

static bool factor_curvature(climber *c, double ridge)
{
    const idx k = c->size;
    EACH (i, k)
        EACH (j, i + 1) {
            double own = c->inverse[i * k + j] + (i == j) * ridge - dot(j, c->factor + i * k, c->factor + j * k);
            if (i == j && !(own > ridge / 2)) return false;
            c->factor[i * k + j] = i == j ? sqrt(own) : own / c->factor[j * k + j];
        }
    return true;
}

/* With as much of a ridge as makes it positive definite. */
static void invert_curvature(climber *c)
{
    const idx k = c->size;
    for (double ridge = LEAST_CURVATURE; !factor_curvature(c, ridge);) ridge *= 4;
    EACH (column, k) {
        double *x = c->inverse + column * k;
        EACH (i, k) x[i] = ((i == column) - dot(i, c->factor + i * k, x)) / c->factor[i * k + i];
        for (idx i = k - 1; i >= 0; i--) {
            x[i] /= c->factor[i * k + i];
            EACH (j, i) x[j] -= c->factor[i * k + j] * x[i];
        }
    }
}

void ascent_finish(climber *c, summit *at, double tolerance)
{
    const idx k = c->size;
    EACH (round, c->most_steps >= 20 ? 4 : 1) {
        const double before = at->value;
        if (measure_curvature(c, at->point)) invert_curvature(c);
        else guess_curvature(c);
        at->bluntness = 0;
        EACH (i, k) at->bluntness = larger(at->bluntness, c->inverse[i * k + i]);
        ascend(c, at, tolerance, true, NULL);
        if (!(at->value > before + 0.02 || (at->promise > 1e-4 && at->value > before))) break;
    }
    /* What is left is too small a step to need checking. */
    if (at->promise < 1e-7 && c->most_steps && all_below(k, c->step, 1e-3, false))
        EACH (i, k) at->point[i] += c->step[i];
}
