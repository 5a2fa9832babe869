#include "filter/careful/flat.h"

#include "linalg/factor.h"

/* Each is relative to the size of the terms. */
#define ROUNDING 1e-12    /* an entry this small may come from how the coefficients were rounded */
#define MOST_DROPPED 1e-8 /* a larger one is kept, however small the earlier pivots are */
#define MOVED 1e-13       /* a free direction moves a variable */
#define SHAKY 1e-9        /* a pivot has too few digits for an answer */
#define FIRM 1e-5         /* a pivot is known well enough to be divided by */
#define MISMATCH 1e-9     /* data differ from what an exact model allows */

void flat_open(flat_part *f, arena *a, idx most_count)
{
    *f = (flat_part){0,
                     0,
                     take_matrix(a, most_count, 1 + most_count),
                     take_matrix(a, most_count, 1 + most_count),
                     take_doubles(a, most_count),
                     {take_matrix(a, most_count, most_count), take_doubles(a, most_count)},
                     take_doubles(a, most_count)};
}

void flat_reset(flat_part *f, idx count)
{
    f->count = count;
    f->rank = 0;
    clear_rows(count, 1 + count, f->rows);
    clear_rows(count, 1 + count, f->sizes);
    clear_rows(count, count, f->free.basis);
    EACH (j, count) f->exact[j] = f->free.missed[j] = 0, AT(f->free.basis, j, j) = 1;
}

void flat_copy(flat_part *to, const flat_part *source)
{
    idx count = to->count = source->count;
    to->rank = source->rank;
    copy_rows(count, 1 + count, to->rows, source->rows);
    copy_rows(count, 1 + count, to->sizes, source->sizes);
    copy_rows(count, count, to->free.basis, source->free.basis);
    EACH (j, count) to->exact[j] = source->exact[j], to->free.missed[j] = source->free.missed[j];
}

/* (first, second) <- (a first + b second, c first + d second) */
static void mix(idx cols, double *first, double *second, double a, double b, double c, double d)
{
    EACH_VECTOR (k, cols) {
        vec x = load(first + k), y = load(second + k);
        store(first + k, add_mul(splat(a) * x, splat(b), y));
        store(second + k, add_mul(splat(c) * x, splat(d), y));
    }
}

/* work (j + 1) = the direction of δ that ends in a 1 at j, and that the earlier equations (or the exact ones) leave
 * free */
static const double *free_direction(const flat_part *f, idx j, bool exact_only)
{
    double *direction = f->work;
    direction[j] = 1;
    for (idx i = j - 1; i >= 0; i--) {
        bool binds = flat_pivot(f, i) != 0 && (f->exact[i] || !exact_only);
        direction[i] = binds ? -dot(j - i, &AT(f->rows, i, 2 + i), direction + i + 1) / flat_pivot(f, i) : 0;
    }
    return direction;
}

/* The size of an equation's terms along such a direction. */
static double size_along(const double *direction, idx j, const double *sizes)
{
    double squares = 0;
    EACH (i, j + 1) squares += direction[i] * sizes[1 + i] * direction[i];
    return sqrt(squares);
}

/* Weak earlier pivots make every entry look like rounding. So one that is `expected` is held to its own terms alone. */
static bool is_rounding(const flat_part *f, idx j, double entry, const double *sizes, bool exact, bool expected)
{
    double own = sqrt(sizes[1 + j]);
    if (fabs(entry) <= ROUNDING * own) return true;
    if (expected && fabs(entry) > MOST_DROPPED * own) return false;
    return fabs(entry) <= ROUNDING * size_along(free_direction(f, j, exact), j, sizes);
}

static double next_in_order(const flat_part *f)
{
    double last = 0;
    EACH (j, f->count) last = larger(last, f->exact[j]);
    return last + 1;
}

outcome flat_absorb(flat_part *f, double *equation, double *sizes, bool exact, sighting *seen)
{
    idx cols = 1 + f->count;
    bool passed_one = false; /* a free direction that the cells see */
    EACH (j, f->count) {
        double entry = equation[1 + j], pivot = flat_pivot(f, j), sign = copysign(1, entry);
        bool decides = pivot == 0 || (exact && !f->exact[j]);
        idx cell = pivot == 0 ? cell_that_sees(seen, j) : 0;
        if (entry == 0 || cell < 0 || (decides && is_rounding(f, j, entry, sizes, exact, !exact && !passed_one))) {
            passed_one |= pivot == 0 && cell >= 0;
            equation[1 + j] = 0;
            continue;
        }
        double a, b, c, d;
        if (decides) { /* the equation takes this row, and the row's old equation goes on in its place */
            a = 0, b = sign, c = -sign, d = pivot / fabs(entry);
            f->exact[j] = exact ? next_in_order(f) : 0;
            exact = false;
        } else if (f->exact[j]) {
            a = 1, b = 0, c = -entry / pivot, d = 1;
        } else {
            double length = hypot(pivot, entry);
            a = d = pivot / length, b = entry / length, c = -b;
        }
        mix(cols, row(f->rows, j), equation, a, b, c, d);
        mix(cols, row(f->sizes, j), sizes, a * a, b * b, c * c, d * d);
        equation[1 + j] = 0;
        if (pivot == 0) {
            observe_direction(&f->free, seen, cell, j);
            f->rank++;
            return SPENT;
        }
    }
    if (!exact) return LEFT_OVER;
    return fabs(equation[0]) <= MISMATCH * sqrt(sizes[0]) ? REDUNDANT : CONTRADICTED;
}

/* The last state whose pivot is below this share of its terms, or -1. */
static idx find_weak(const flat_part *f, double share)
{
    for (idx j = f->count - 1; j >= 0; j--) {
        double pivot = flat_pivot(f, j);
        if (pivot != 0 && pivot < share * size_along(free_direction(f, j, false), j, row(f->sizes, j))) return j;
    }
    return -1;
}

bool flat_is_firm(const flat_part *f) { return f->rank == f->count && find_weak(f, FIRM) < 0; }

idx flat_find_doubtful(const flat_part *f, bool complete)
{
    EACH (j, f->count)
        if (flat_pivot(f, j) == 0 && f->free.missed[j] > (complete ? 0 : 4 * (double)f->count)) return j;
    return find_weak(f, SHAKY);
}

void flat_substitute(const flat_part *f, idx cols, mat loadings)
{
    EACH (j, f->count) {
        mat own = from(loadings, j, 0);
        MULTIPLY(.rows = 1, .cols = cols, .depth = j, .out = own, .start = own,
                 .left = transposed(from(f->rows, 0, 1 + j)), .right = loadings, .subtract = true);
        if (flat_pivot(f, j) != 0) scale_row(cols, own.at, 1 / flat_pivot(f, j), own.at);
    }
}

idx flat_find_unknown(const flat_part *f, idx cols, flat_reach reach, bool are_states, mat work, bool *unknown)
{
    EACH (k, cols) unknown[k] = false;
    if (f->rank == f->count) return -1;
    /* A signal may repeat one that was seen but for rounding, and so may anything once a cell has done that. */
    bool is_certain = are_states;
    EACH (j, f->count) is_certain &= f->free.missed[j] == 0;
    if (is_certain) {
        EACH (j, f->count)
            if (flat_pivot(f, j) == 0)
                EACH (k, cols) unknown[k] = unknown[k] || direction_moves(&f->free, f->count, j, row(reach.images, k));
        return -1;
    }
    copy_rows(f->count, cols, work, reach.values);
    flat_substitute(f, cols, work);
    EACH (j, f->count) {
        if (flat_pivot(f, j) != 0) continue;
        const double *direction = free_direction(f, j, false);
        double *terms = row(work, f->count);
        clear_rows(1, cols, one_row(terms));
        EACH (i, j + 1) {
            if (direction[i] != 0) add_magnitudes(cols, terms, direction[i], row(reach.sizes, i));
            if (flat_pivot(f, i) != 0)
                add_magnitudes(cols, terms, size_along(direction, j, row(f->sizes, i)), row(work, i));
        }
        EACH (k, cols)
            unknown[k] = unknown[k] || (fabs(AT(work, j, k)) > MOVED * terms[k] &&
                                        direction_moves(&f->free, f->count, j, row(reach.images, k)));
    }
    EACH (k, cols)
        EACH (j, unknown[k] ? 0 : f->count)
            if (flat_pivot(f, j) == 0 && direction_moves(&f->free, f->count, j, row(reach.images, k))) return j;
    return -1;
}

double flat_log_det(const flat_part *f, mat work)
{
    double sum = 0;
    if (f->rank == f->count) {
        EACH (j, f->count) sum += log(flat_pivot(f, j));
        return 2 * sum;
    }
    idx used = 0;
    EACH (j, f->count) {
        if (flat_pivot(f, j) == 0) continue;
        EACH (k, f->count) AT(work, k, used) = AT(f->rows, j, 1 + k);
        used++;
    }
    triangulate(f->count, used, used, work, row(work, f->count));
    EACH (j, used) sum += log(AT(work, j, j));
    return 2 * sum;
}
