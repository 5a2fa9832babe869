#include "input/projection.h"

#include "base/density.h"

#define ROUNDING (32 * DBL_EPSILON)

void projection_open(projection *pr, arena *a, idx n, idx p, bool diagonal)
{
    *pr = (projection){.n = n, .p = p};
    pr->seen = arena_take(a, p, sizeof(bool));
    pr->per_std = take_doubles(a, padded(p));
    pr->noise_root = diagonal ? NOTHING : take_matrix(a, p, p);
    pr->basis = take_matrix(a, n, p);
    pr->order = arena_take(a, n, sizeof(idx));
    pr->observation = take_matrix(a, n, n);
    pr->residual = take_doubles(a, padded(p));
    pr->squares = take_doubles(a, 2 * n);
}

/* The noise variance of cell j given the earlier cells, by a step of Cholesky's method. */
static double factor_noise(projection *pr, const double *R, idx j)
{
    idx p = pr->p, first = j & -(idx)LANES;
    mat root = from(pr->noise_root, 0, first);
    copy_exactly(p - first, row(root, j), R + j * p + first);
    MULTIPLY(.rows = 1, .cols = p - first, .depth = j, .out = from(root, j, 0), .start = from(root, j, 0),
             .left = transposed(from(pr->noise_root, 0, j)), .right = root, .subtract = true);
    double variance = AT(pr->noise_root, j, j);
    scale_row(p - first, row(root, j), pr->seen[j] ? 1 / sqrt(variance) : 0, row(root, j));
    for (idx k = first; k <= j; k++) AT(pr->noise_root, j, k) = 0;
    return variance;
}

static void whiten(const projection *pr, double *cells)
{
    if (pr->noise_root.at)
        EACH (j, pr->p) {
            idx first = j & -(idx)LANES;
            add_scaled(pr->p - first, cells + first, -cells[j] * pr->per_std[j], &AT(pr->noise_root, j, first));
        }
    EACH_VECTOR (j, pr->p) store(cells + j, load(cells + j) * load(pr->per_std + j));
}

static void weigh_cells(projection *pr, const double *R, const double *y)
{
    idx p = pr->p;
    deviance total = NO_DEVIANCE;
    EACH (j, p) {
        pr->seen[j] = !isnan(y[j]);
        double variance = pr->noise_root.at ? factor_noise(pr, R, j) : R[j * p + j];
        pr->per_std[j] = pr->seen[j] ? 1 / sqrt(variance) : 0;
        if (pr->seen[j]) deviance_add(&total, variance, 0);
    }
    pr->constant = deviance_value(total);
}

void projection_make(projection *pr, const double *C, const double *R, const double *y)
{
    idx n = pr->n, p = pr->p, wide = padded(p);
    double *left = pr->squares, *noise = pr->squares + n; /* a column's remaining squares, and their rounding */
    weigh_cells(pr, R, y);
    EACH (k, n) {
        double *column = row(pr->basis, k);
        EACH (j, p) column[j] = C[j * n + k];
        whiten(pr, column);
        left[k] = dot(wide, column, column);
        noise[k] = ROUNDING * ROUNDING * left[k];
    }
    clear_rows(n, n, pr->observation);
    for (pr->rank = 0; pr->rank < n; pr->rank++) {
        idx pivot = -1;
        EACH (k, n)
            if (left[k] > noise[k] && (pivot < 0 || left[k] > left[pivot])) pivot = k;
        if (pivot < 0) break;
        double *unit = row(pr->basis, pivot), *loadings = row(pr->observation, pr->rank);
        loadings[pivot] = sqrt(left[pivot]);
        scale_row(p, unit, 1 / loadings[pivot], unit);
        left[pivot] = 0;
        pr->order[pr->rank] = pivot;
        EACH (k, n) {
            if (left[k] <= noise[k]) continue;
            double *column = row(pr->basis, k), share = dot(wide, unit, column);
            add_scaled(p, column, -share, unit);
            loadings[k] = share * share > noise[k] ? share : 0;
            left[k] = dot(wide, column, column);
        }
    }
    pr->constant -= (double)pr->rank * LOG_2PI;
}

bool projection_fits(const projection *pr, const double *y)
{
    EACH (j, pr->p)
        if (pr->seen[j] == !!isnan(y[j])) return false;
    return true;
}

/* x -= share unit, and in the same pass, the dot of what is left with `next`. Four sums hide their latency. */
INLINE double take_out(idx wide, double *restrict x, double share, const double *unit, const double *next)
{
    vec sums[4] = {splat(0), splat(0), splat(0), splat(0)};
    for (idx first = 0; first < wide; first += 4 * LANES)
        UNROLLED (k, 4) {
            idx j = first + k * LANES;
            if (j >= wide) break;
            vec left = sub_mul(load(x + j), splat(share), load(unit + j));
            store(x + j, left);
            sums[k] = add_mul(sums[k], left, next ? load(next + j) : left);
        }
    return sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

/* Leave of the residual what is orthogonal to the basis, and write the `shares` (rank) that were taken. Returns its
 * sum of squares. */
INLINE double take_basis_out(const projection *pr, double *shares)
{
    const idx wide = padded(pr->p), last = pr->rank - 1;
    if (!pr->rank) return dot(wide, pr->residual, pr->residual);
    const double *unit = row(pr->basis, pr->order[0]);
    shares[0] = dot(wide, unit, pr->residual);
    EACH (k, last) {
        const double *next = row(pr->basis, pr->order[k + 1]);
        shares[k + 1] = take_out(wide, pr->residual, shares[k], unit, next), unit = next;
    }
    return take_out(wide, pr->residual, shares[last], unit, NULL);
}

double project(const projection *pr, double *out, const double *y)
{
    idx wide = padded(pr->p);
    double *residual = pr->residual;
    EACH_VECTOR (j, wide) store(residual + j, pick(load(y + j) == load(y + j), load(y + j), splat(0)));
    whiten(pr, residual);
    double squares = take_basis_out(pr, out);
    for (idx k = pr->rank; k < pr->n; k++) out[k] = NAN;
    return pr->constant + squares;
}

void unproject(const projection *pr, double *out, const double *slope, bool with_residual)
{
    idx wide = padded(pr->p);
    double *sum = pr->residual;
    if (!with_residual) clear_rows(1, wide, one_row(sum));
    else /* once more: the rounding along the basis is of the size of y, which may dwarf the slope */
        take_basis_out(pr, pr->squares);
    EACH (k, pr->rank) add_scaled(wide, sum, slope[k], row(pr->basis, pr->order[k]));
    EACH_VECTOR (j, wide) store(sum + j, load(sum + j) * load(pr->per_std + j));
    copy_exactly(pr->p, out, sum);
}
