#include "linalg/factor.h"

static double least_pivot(idx n) { return 4 * (double)n * DBL_EPSILON; }

idx cholesky(idx n, mat out, mat cov, const double *scale, double *work)
{
    double *left = work, *per_unit = work + padded(n); /* unexplained variance; 1 / scale, or 0 once done */
    EACH (j, n) {
        left[j] = AT(cov, j, j);
        double unit = scale ? scale[j] : left[j];
        per_unit[j] = unit > DBL_MIN ? 1 / unit : 0;
    }
    EACH (rank, n) {
        idx pivot = -1;
        double best = least_pivot(n);
        EACH (j, n)
            if (left[j] * per_unit[j] > best) best = left[j] * per_unit[j], pivot = j;
        if (pivot < 0) return rank;
        double *source = row(out, rank), loading = sqrt(left[pivot]), inverse = 1 / loading;
        EACH (j, padded(n)) source[j] = j < n ? AT(cov, most(j, pivot), least(j, pivot)) : 0;
        EACH (k, rank)
            if (AT(out, k, pivot) != 0) add_scaled(n, source, -AT(out, k, pivot), row(out, k));
        EACH (j, n) {
            source[j] = per_unit[j] != 0 ? source[j] * inverse : 0;
            left[j] -= source[j] * source[j];
        }
        source[pivot] = loading;
        per_unit[pivot] = 0;
    }
    return n;
}

/* A number as the sum of two doubles: about 32 digits. */
typedef struct {
    double high, low;
} long_number;

static long_number long_sum(double a, double b)
{
    double sum = a + b, part = sum - a;
    return (long_number){sum, (a - (sum - part)) + (b - part)};
}

/* c - a b */
static long_number long_sub_mul(long_number c, long_number a, long_number b)
{
    double product = a.high * b.high, rest = fma(a.high, b.high, -product) + a.high * b.low + a.low * b.high;
    long_number sum = long_sum(c.high, -product);
    return long_sum(sum.high, sum.low + c.low - rest);
}

static long_number long_divide(long_number a, long_number b)
{
    double first = a.high / b.high;
    return long_sum(first, long_sub_mul(a, (long_number){first, 0}, b).high / b.high);
}

/* By elimination in long numbers, of which `schur` (n, 2 n) holds what is left of the covariance. */
static idx long_cholesky(idx n, mat out, mat cov, mat schur)
{
#define LEFT(i, j) ((long_number *)row(schur, most(i, j)))[least(i, j)]
    EACH (i, n)
        EACH (j, i + 1) LEFT(i, j) = (long_number){AT(cov, i, j), 0};
    EACH (rank, n) {
        idx pivot = -1;
        double best = least_pivot(n);
        EACH (j, n)
            if (AT(cov, j, j) > DBL_MIN && LEFT(j, j).high > best * AT(cov, j, j))
                best = LEFT(j, j).high / AT(cov, j, j), pivot = j;
        if (pivot < 0) return rank;
        double loading = sqrt(LEFT(pivot, pivot).high);
        EACH (j, padded(n)) AT(out, rank, j) = j < n ? LEFT(j, pivot).high / loading : 0;
        EACH (i, n) {
            if (i == pivot || LEFT(i, pivot).high == 0) continue;
            long_number share = long_divide(LEFT(i, pivot), LEFT(pivot, pivot));
            EACH (j, i + 1)
                if (j != pivot) LEFT(i, j) = long_sub_mul(LEFT(i, j), share, LEFT(j, pivot));
        }
        EACH (j, n) LEFT(j, pivot) = (long_number){0, 0};
    }
    return n;
#undef LEFT
}

idx precise_cholesky(idx n, mat out, mat cov, mat schur, double *work)
{
    idx rank = cholesky(n, out, cov, NULL, work);
    double last = 0; /* the last pivot, which is the least, is the largest share in its row */
    EACH (j, rank ? n : 0)
        if (AT(cov, j, j) > DBL_MIN) last = larger(last, AT(out, rank - 1, j) * AT(out, rank - 1, j) / AT(cov, j, j));
    return rank && last < 1e-3 ? long_cholesky(n, out, cov, schur) : rank;
}

typedef struct {
    idx rows, col, pivot;
    const double *x; /* the column, before the change */
    double sign, per_norm, per_gap;
} reflection;

/* With s = Σ x_i row_i / |x|, the first row becomes s, and row i loses x_i (s ± pivot row) / (|x| + |x_pivot|). */
INLINE void reflect_vectors(reflection r, mat sources, idx j, const int vectors)
{
    vec sum[4], step[4];
    mat m = from(sources, 0, j);
    UNROLLED (v, vectors) sum[v] = splat(r.x[0]) * load(m.at + v * LANES);
    for (idx i = 1; i < r.rows; i++)
        UNROLLED (v, vectors) sum[v] = add_mul(sum[v], splat(r.x[i]), load(row(m, i) + v * LANES));
    UNROLLED (v, vectors) {
        sum[v] *= splat(r.per_norm);
        step[v] = add_mul(sum[v], splat(r.sign), load(row(m, r.pivot) + v * LANES)) * splat(r.per_gap);
    }
    for (idx i = 1; i < r.rows; i++) {
        idx source = i == r.pivot ? 0 : i;
        UNROLLED (v, vectors) {
            vec rest = sub_mul(load(row(m, source) + v * LANES), splat(r.x[source]), step[v]);
            store(row(m, i) + v * LANES, pick(counting(j + v * LANES) == splat((double)r.col), splat(0), rest));
        }
    }
    UNROLLED (v, vectors) store(m.at + v * LANES, sum[v]);
}

/* Returns the loading, or 0 if it is negligible, and then the column is cleared. */
INLINE double plan_reflection(reflection *r, idx rows, mat sources, idx col, double negligible, double *work)
{
    /* The largest entry is the pivot: that keeps small sources accurate beside large ones. */
    idx pivot = 0;
    double largest = 0, squares = 0, unit = 1;
    EACH (i, rows) {
        double x = work[i] = AT(sources, i, col);
        pivot = fabs(x) > largest ? i : pivot;
        largest = larger(fabs(x), largest);
        squares += x * x;
    }
    if (RARELY(!(largest > 1e-100 && largest < 1e100))) {
        unit = largest > 1e-290 ? largest : 0;
        largest = 1, squares = 0;
        if (unit != 0)
            EACH (i, rows) work[i] /= unit, squares += work[i] * work[i];
    }
    double norm = sqrt(squares);
    if (norm * unit <= negligible) {
        EACH (i, rows) AT(sources, i, col) = 0;
        return 0;
    }
    *r = (reflection){rows, col, pivot, work, copysign(1, work[pivot]), 1 / norm, 1 / (norm + largest)};
    return norm * unit;
}

INLINE void reflect_columns(reflection r, mat sources, idx first, idx end)
{
    idx j = first & -(idx)LANES;
    for (; end - j > 3 * LANES; j += 4 * LANES) reflect_vectors(r, sources, j, 4);
    if (end - j > 2 * LANES) reflect_vectors(r, sources, j, 3);
    else if (end - j > LANES) reflect_vectors(r, sources, j, 2);
    else if (end > j) reflect_vectors(r, sources, j, 1);
}

double reflect(idx rows, mat sources, idx col, idx first, idx end, double negligible, double *work)
{
    reflection r;
    double loading = plan_reflection(&r, rows, sources, col, negligible, work);
    if (loading != 0) reflect_columns(r, sources, first, end);
    return loading;
}

INLINE void swap_rows(idx cols, double *a, double *b)
{
    EACH_VECTOR (j, cols) {
        vec kept = load(a + j);
        store(a + j, load(b + j)), store(b + j, kept);
    }
}

/* The columns after a panel, whose pivots have been swapped to the top. With x_k in the columns of `xs`, the k-th
 * reflection's sum and step are those of `reflect_vectors` on rows less Σ x_l step_l over the earlier ones. */
static void reflect_by_panel(const reflection *r, idx rows, mat xs, idx cols, mat sources)
{
    enum { STRIP = 96 };
    const idx count = REFLECTIONS;
    vec room[(2 * STRIP + REFLECTIONS) * REFLECTIONS / LANES];
    mat sums = {(double *)room, STRIP}, steps = from(sums, REFLECTIONS, 0),
        overlaps = {row(steps, REFLECTIONS), REFLECTIONS};
    MULTIPLY(.rows = count, .cols = count, .depth = rows, .out = overlaps, .left = transposed(xs), .right = xs);
    for (idx first = 0; first < cols; first += STRIP) {
        idx width = least(STRIP, cols - first);
        mat strip = from(sources, 0, first), rest = from(strip, count, 0);
        MULTIPLY(.rows = count, .cols = width, .depth = rows, .out = sums, .left = transposed(xs), .right = strip);
        EACH (k, count)
            EACH_VECTOR (j, width) {
                vec sum = load(&AT(sums, k, j)), pivot = load(&AT(strip, k, j));
                EACH (l, k) {
                    vec step = load(&AT(steps, l, j));
                    sum = sub_mul(sum, splat(AT(overlaps, k, l)), step);
                    pivot = sub_mul(pivot, splat(AT(xs, k, l)), step);
                }
                sum *= splat(r[k].per_norm);
                store(&AT(strip, k, j), r[k].rows ? sum : pivot);
                store(&AT(steps, k, j), add_mul(sum, splat(r[k].sign), pivot) * splat(r[k].per_gap));
            }
        MULTIPLY(.rows = rows - count, .cols = width, .depth = count, .out = rest, .start = rest, .subtract = true,
                 .left = plain(from(xs, count, 0)), .right = steps);
    }
}

void triangulate_in_panels(idx rows, idx band, idx cols, idx end, mat sources, double *work)
{
    mat xs = {work + padded(rows), REFLECTIONS};
    idx first = 0;
    for (; cols >= PANELS_FROM && first + REFLECTIONS <= cols; first += REFLECTIONS) {
        reflection r[REFLECTIONS] = {0};
        idx height = least(rows - first, band + REFLECTIONS - 1);
        mat corner = from(sources, first, first), after = from(corner, 0, REFLECTIONS);
        clear_rows(height, REFLECTIONS, xs);
        EACH (k, REFLECTIONS) {
            mat below = from(corner, k, 0);
            if (plan_reflection(&r[k], least(height - k, band), below, k, 0, work) == 0) continue;
            reflect_columns(r[k], below, k, REFLECTIONS);
            EACH (i, r[k].rows) AT(xs, k + i, k) = work[i];
            for (idx l = 0, pivot = k + r[k].pivot; l <= k; l++) {
                double kept = AT(xs, k, l);
                AT(xs, k, l) = AT(xs, pivot, l), AT(xs, pivot, l) = kept;
            }
            swap_rows(end - first - REFLECTIONS, row(after, k), row(after, k + r[k].pivot));
        }
        reflect_by_panel(r, height, xs, end - first - REFLECTIONS, after);
    }
    for (idx j = first; j < cols; j++) reflect(least(rows - j, band), from(sources, j, 0), j, j, end, 0, work);
}

idx triangulate_from(idx rows, idx first, idx cols, idx end, mat sources, double *work)
{
    EACH (j, least(rows, cols)) reflect(rows - j, from(sources, j, 0), first + j, first + j, end, 0, work);
    return least(rows, cols);
}

void diagonalise(idx n, mat cov, mat axes)
{
    for (idx sweep = 0, turned = 1; turned && sweep < 50; sweep++) {
        turned = 0;
        EACH (i, n)
            EACH (j, i) {
                double a = AT(cov, i, i), b = AT(cov, j, j), off = AT(cov, i, j);
                if (!(fabs(off) > DBL_EPSILON * sqrt(fabs(a)) * sqrt(fabs(b)))) continue;
                double ratio = (b - a) / (2 * off), slope = copysign(1, ratio) / (fabs(ratio) + hypot(1, ratio));
                double c = 1 / sqrt(1 + slope * slope), s = slope * c;
                EACH (k, n) {
                    double x = AT(cov, k, i), y = AT(cov, k, j), u = AT(axes, i, k), v = AT(axes, j, k);
                    AT(axes, i, k) = c * u - s * v, AT(axes, j, k) = s * u + c * v;
                    if (k == i || k == j) continue;
                    AT(cov, k, i) = AT(cov, i, k) = c * x - s * y, AT(cov, k, j) = AT(cov, j, k) = s * x + c * y;
                }
                AT(cov, i, i) = a - slope * off, AT(cov, j, j) = b + slope * off, AT(cov, i, j) = AT(cov, j, i) = 0;
                turned++;
            }
    }
}
