#include "filter/increments/excess.h"

#include "linalg/factor.h"

/* By how much the twins may differ on a number; and by how much they must, for it to be rounding. */
#define MOST_DIFFERENCE 1e-7
#define LEAST_ROUNDING 1e-5

void excess_open(excess *e, arena *a, idx n, idx cells, idx q, idx flats, idx added)
{
    *e = (excess){n, padded(n + cells), padded(n + cells) + q, 0, 1, 2 + flats + 2 * n + added, .total = NO_DEVIANCE};
    EACH (twin, 2)
        e->rows[twin] = take_guarded(a, e->capacity, e->width), e->spare[twin] = take_guarded(a, e->capacity, e->width);
    e->work = take_doubles(a, e->capacity);
}

idx excess_add(excess *e, bool is_flat)
{
    EACH (twin, 2) clear_rows(1, e->width, from(e->rows[twin], e->count, 0));
    e->flats += is_flat;
    return e->count++;
}

void excess_move(excess *e, const invariant_model *m)
{
    idx first = 1 + e->flats, sources = e->count - first;
    if (sources > 2 * e->n) {
        EACH (twin, 2) triangulate(sources, e->n, e->n, from(e->rows[twin], first, 0), e->work);
        e->count = first + e->n;
    }
    EACH (twin, 2) {
        mat states = e->rows[twin];
        striped_apply(&m->map, e->count, e->spare[twin], states);
        e->rows[twin] = e->spare[twin], e->spare[twin] = states;
    }
}

bool excess_tidy(excess *e)
{
    mask sure = every_lane();
    for (idx i = 1; i <= e->flats; i++)
        EACH_VECTOR (j, e->width) {
            vec own = load(&AT(e->rows[0], i, j)), twin = load(&AT(e->rows[1], i, j));
            vec difference = magnitude(sub_mul(twin, own, splat(TWIN_SCALE)));
            mask is_rounding = difference > magnitude(own) * splat(LEAST_ROUNDING);
            sure &= is_rounding | (difference <= magnitude(own) * splat(MOST_DIFFERENCE));
            store(&AT(e->rows[0], i, j), pick(is_rounding, splat(0), own));
            store(&AT(e->rows[1], i, j), pick(is_rounding, splat(0), twin));
        }
    return lane_bits(sure) == ALL_LANES;
}

/* Put row `source` in the place of row `gone`. */
static void replace_row(excess *e, idx gone, idx source)
{
    EACH (twin, 2) copy_rows(1, e->width, from(e->rows[twin], gone, 0), from(e->rows[twin], source, 0));
}

/* The twins can round a single difference alike, so that is judged by its terms. */
static void cancel(idx width, double *own, double share, const double *pivot)
{
    EACH_VECTOR (j, width) {
        vec before = load(own + j), after = add_mul(before, splat(share), load(pivot + j));
        store(own + j, pick(magnitude(after) < magnitude(before) * splat(16 * DBL_EPSILON), splat(0), after));
    }
}

/* The flat source takes whatever value the cell needs. */
static void eliminate_flat(excess *e, idx pivot, idx col, double y)
{
    deviance_scale(&e->total, AT(e->rows[0], pivot, col) * AT(e->rows[0], pivot, col));
    EACH (twin, 2) {
        mat rows = e->rows[twin];
        EACH (i, e->count) {
            double error = (i ? 0 : y) - AT(rows, i, col);
            if (i == pivot || error == 0) continue;
            double share = error / AT(rows, pivot, col);
            if (i > 0 && i <= e->flats) cancel(e->width, row(rows, i), share, row(rows, pivot));
            else add_scaled(e->width, row(rows, i), share, row(rows, pivot));
            AT(rows, i, col) = 0;
        }
    }
    replace_row(e, pivot, e->flats), replace_row(e, e->flats, e->count - 1);
    e->flats--, e->count--;
}

bool excess_take(excess *e, idx j, double y, double *white)
{
    idx col = e->n + j, pivot = 0, first = 1 + e->flats;
    for (idx i = 1; i < first; i++)
        if (fabs(AT(e->rows[0], i, col)) > (pivot ? fabs(AT(e->rows[0], pivot, col)) : 0)) pivot = i;
    if (pivot) return *white = NAN, eliminate_flat(e, pivot, col, y), excess_tidy(e);
    double deviations[2], errors[2];
    EACH (twin, 2) {
        mat rows = e->rows[twin], sources = from(rows, first, 0);
        deviations[twin] =
            e->count == first + 1 ? sources.at[col] : reflect(e->count - first, sources, col, 0, e->width, 0, e->work);
        errors[twin] = (y - rows.at[col]) / deviations[twin];
        add_scaled(e->width, rows.at, errors[twin], sources.at);
    }
    if (first + 1 < e->count) replace_row(e, first, e->count - 1);
    e->count--;
    e->total.sum += errors[0] * errors[0], deviance_scale(&e->total, deviations[0] * deviations[0]);
    *white = deviations[0] > 0 ? errors[0] : -errors[0];
    return fabs(deviations[1] / (TWIN_SCALE * deviations[0]) - 1) <= MOST_DIFFERENCE &&
           fabs(errors[1] * TWIN_SCALE - errors[0]) <=
               MOST_DIFFERENCE * (1 + fabs(errors[0]) + 1e-6 * fabs(y / deviations[0]));
}
