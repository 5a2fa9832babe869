/* The flat first state, at every order. The equations grow by Givens rotations without square roots.
 *
 * Spending a cell on each new direction at once would be simpler, but slow harmonics then get variances of 1e20 and
 * more, which a covariance cannot lose again. */
#include "linalg/factor.h"
#include "learning/minque/minque.h"

/* What is this much smaller than the terms that made it may be their rounding. Dropping it hardly moves the model. */
#define ROUNDING 1e-11
/* The fold may multiply a variance by this much, or a pivot be this much smaller than its column. */
#define FIRM 1e3

static mat jet_of(const minque *v, mat rows, idx f) { return (mat){row(rows, f), v->n * rows.stride}; }

void opening_open(minque *v, arena *a, idx widest)
{
    opening *o = &v->opening;
    idx n = v->n, m = v->m, orders = v->shape.orders;
    o->reach = take_matrix(a, orders * n, m), o->moved = take_matrix(a, orders * n, m);
    o->triangle = take_matrix(a, orders * n, n), o->pivots = take_matrix(a, n, orders);
    o->squares = take_doubles(a, n), o->peak = take_doubles(a, n);
    o->equation = take_matrix(a, orders, n), o->gain = take_matrix(a, orders, m);
    o->spare = take_matrix(a, orders, widest);
    o->entry = take_matrix(a, n, orders), o->keep = take_matrix(a, n, orders), o->take = take_matrix(a, n, orders);
    o->sizes = take_doubles(a, padded(m)), o->work = take_doubles(a, 3 * orders);
}

void opening_start(minque *v, const double *flat)
{
    opening *o = &v->opening;
    idx n = v->n, orders = v->shape.orders;
    o->active = true;
    clear_rows(orders * n, v->m, o->reach), clear_rows(orders * n, n, o->triangle), clear_rows(n, orders, o->pivots);
    EACH (f, n) AT(o->reach, f, f) = flat ? flat[f] : 0, o->squares[f] = o->peak[f] = 0;
    EACH (i, n * v->shape.firsts) v->data.right[i] = 0;
}

void opening_advance(minque *v)
{
    opening *o = &v->opening;
    MULTIPLY(.rows = v->shape.orders * v->n, .cols = v->m, .depth = v->moved, .out = o->moved, .left = plain(o->reach),
             .right = v->transition_t, .gemm = v->base.plan.gemm);
    copy_rows(v->shape.orders * v->n, v->m, o->reach, o->moved);
}

/* (own, rest) ← (keep own + take rest, rest - entry own) */
static void rotate(const opening *o, jet_shape shape, idx f, idx cols, mat own, mat rest)
{
    jet_multiply(shape, cols, o->spare, numbers(row(o->keep, f)), own);
    jet_add_product(shape, cols, o->spare, 1, numbers(row(o->take, f)), rest);
    jet_add_product(shape, cols, rest, -1, numbers(row(o->entry, f)), own);
    EACH (j, shape.orders) copy_exactly(cols, row(own, j), row(o->spare, j));
}

/* With h the equation's entry f and w its weight: D ← D + w h², take = w h / D, keep = D before / D, w ← w keep. */
static void find_rotation(minque *v, idx f)
{
    opening *o = &v->opening;
    jet_shape shape = v->shape;
    mat h = numbers(row(o->entry, f)), D = numbers(row(o->pivots, f)), w = numbers(v->weight);
    mat weighted = numbers(o->work), before = numbers(o->work + shape.orders);
    mat inverse = numbers(before.at + shape.orders), keep = numbers(row(o->keep, f));
    jet_multiply(shape, 1, weighted, w, h);
    copy_exactly(shape.orders, before.at, D.at);
    jet_add_product(shape, 1, D, 1, weighted, h);
    jet_invert(shape, inverse.at, D.at);
    jet_multiply(shape, 1, numbers(row(o->take, f)), weighted, inverse);
    jet_multiply(shape, 1, keep, before, inverse);
    jet_multiply(shape, 1, weighted, w, keep);
    copy_exactly(shape.orders, w.at, weighted.at);
}

void opening_absorb(minque *v, const double *observation)
{
    opening *o = &v->opening;
    jet_shape shape = v->shape;
    idx n = v->n, m = v->m;
    jet_invert(shape, v->weight, v->variance);
    jet_multiply(shape, m, o->gain, numbers(v->weight), v->spread);
    EACH (f, n) {
        mat reach = jet_of(v, o->reach, f);
        o->sizes[f] = 0;
        EACH (i, m) o->sizes[f] += fabs(observation[i] * reach.at[i]);
        EACH (j, shape.orders) AT(o->equation, j, f) = dot(m, observation, row(reach, j));
        jet_add_product(shape, m, reach, -1, from(o->equation, 0, f), o->gain);
        o->squares[f] += *v->weight * o->equation.at[f] * o->equation.at[f];
    }
    EACH (f, n) {
        double h = o->equation.at[f], w = *v->weight, pivot = AT(o->pivots, f, 0);
        o->peak[f] = larger(o->peak[f], w * o->sizes[f] * o->sizes[f]);
        bool counts = pivot > 0 || w * h * h > larger(ROUNDING * ROUNDING * o->peak[f], DBL_MIN / DBL_EPSILON);
        AT(o->keep, f, 0) = -1; /* no rotation */
        if (counts && w > 0) {
            EACH (j, shape.orders) AT(o->entry, f, j) = AT(o->equation, j, f);
            find_rotation(v, f);
            add_magnitudes(n, o->sizes, h, row(o->triangle, f));
            rotate(o, shape, f, n, jet_of(v, o->triangle, f), o->equation);
            v->count -= pivot == 0;
        }
        EACH (j, shape.orders) AT(o->equation, j, f) = 0;
    }
}

static mat right_side(const minque *v, linear s, idx f)
{
    return (mat){s.right + f * v->shape.firsts * s.stride, s.stride};
}

void opening_carry(minque *v, linear s)
{
    EACH (f, v->n)
        if (AT(v->opening.keep, f, 0) >= 0)
            rotate(&v->opening, first_orders(v->shape), f, s.cols, right_side(v, s, f), (mat){s.error, s.stride});
}

static void substitute(minque *v, jet_shape shape, idx f)
{
    opening *o = &v->opening;
    mat moved = jet_of(v, o->moved, f);
    copy_rows(shape.orders, v->moved, moved, jet_of(v, o->reach, f));
    EACH (g, f)
        if (AT(o->pivots, g, 0) > 0)
            jet_add_product(shape, v->moved, moved, -1, from(jet_of(v, o->triangle, g), 0, f), jet_of(v, o->moved, g));
}

bool opening_substitute(minque *v, double *unknown)
{
    opening *o = &v->opening;
    idx n = v->n;
    bool determined = true, firm = true, modest = true;
    EACH (f, n) {
        substitute(v, (jet_shape){1, 1, NULL}, f);
        double pivot = AT(o->pivots, f, 0);
        EACH (i, n) {
            double moved = AT(o->moved, f, i), size = fabs(AT(o->reach, f, i));
            if (pivot > 0) {
                modest &= moved * moved <= FIRM * pivot * AT(plane(v->cov, v->m, 0), i, i);
                continue;
            }
            EACH (g, f) size += fabs(AT(o->triangle, g, f) * AT(o->moved, g, i));
            if (fabs(moved) <= ROUNDING * size + DBL_MIN) continue;
            determined = false;
            if (unknown) unknown[i] = 1;
        }
        firm &= pivot == 0 || FIRM * pivot >= o->squares[f];
    }
    bool folds = determined && (firm || modest);
    if (folds || unknown)
        EACH (f, n) substitute(v, v->shape, f);
    return folds;
}

void opening_fold_means(minque *v, linear s)
{
    EACH (f, v->n)
        if (AT(v->opening.pivots, f, 0) > 0)
            EACH (i, v->moved)
                jet_add_product(first_orders(v->shape), s.cols, (mat){s.mean + i * s.stride, s.block * s.stride}, 1,
                                from(jet_of(v, v->opening.moved, f), 0, i), right_side(v, s, f));
}

/* P += moved' D⁻¹ moved, and the log-determinant gains log D. */
void opening_fold(minque *v, double *cov, double *sums, deviance *log_det)
{
    opening *o = &v->opening;
    double *inverse = o->work, *scaled = o->work + v->shape.orders;
    EACH (f, v->n) {
        const double *pivot = row(o->pivots, f);
        if (!(*pivot > 0)) continue;
        jet_invert(v->shape, inverse, pivot);
        jet_subtract_log_curvature(v->shape, sums, pivot, *inverse);
        deviance_scale(log_det, *pivot);
        mat moved = jet_of(v, o->moved, f);
        EACH (i, v->moved) {
            jet_multiply(v->shape, 1, numbers(scaled), numbers(inverse), from(moved, 0, i));
            mat rows = {row(plane(cov, v->m, 0), i), plane_size(v->m)};
            jet_add_product(v->shape, v->moved, rows, 1, numbers(scaled), moved);
        }
    }
    EACH (j, v->shape.orders) mirror(v->moved, plane(cov, v->m, j));
}

void walk_opening(minque *v, archive *a)
{
    opening *o = &v->opening;
    idx n = v->n, orders = v->shape.orders;
    walk_count(a, &o->active, 1);
    if (!o->active && v->base.steps) { /* a stream's update has no time for it */
        a->at += n * (orders * (v->moved + n + 1) + 2 + v->shape.firsts);
        return;
    }
    walk_matrix(a, orders * n, v->moved, o->reach), walk_matrix(a, orders * n, n, o->triangle);
    walk_matrix(a, n, orders, o->pivots), walk_numbers(a, n, o->squares), walk_numbers(a, n, o->peak);
    walk_numbers(a, n * v->shape.firsts, v->data.right);
}
