#include "filter/careful/belief.h"

#include "linalg/factor.h"

/* The largest ratio of a state's variance to its variance given all the other states. */
#define MOST_INFLATION 1e4

void belief_open(belief *b, arena *a, idx n, idx most_flat)
{
    b->n = n;
    b->root = take_matrix(a, 1 + most_flat + n, n);
    b->offset = take_doubles(a, padded(n));
    b->scale = take_doubles(a, padded(n));
    b->widest = take_doubles(a, padded(n));
    b->faded = take_doubles(a, padded(n));
    b->error = take_doubles(a, padded(n));
    b->flat_sizes = take_matrix(a, most_flat, n);
    b->images = take_matrix(a, n, most_flat);
    flat_open(&b->flat, a, most_flat);
    if (!a->failed) b->root = from(b->root, 1 + most_flat, 0);
}

void belief_copy(belief *to, const belief *source)
{
    idx n = source->n;
    flat_copy(&to->flat, &source->flat);
    copy_rows(1 + source->flat.count + n, n, belief_rows(to), belief_rows(source));
    copy_rows(source->flat.count, n, to->flat_sizes, source->flat_sizes);
    copy_rows(n, source->flat.count, to->images, source->images);
    copy_rows(1, n, one_row(to->offset), one_row(source->offset));
    copy_rows(1, n, one_row(to->scale), one_row(source->scale));
    copy_rows(1, n, one_row(to->error), one_row(source->error));
    copy_rows(1, n, one_row(to->widest), one_row(source->widest));
    copy_rows(1, n, one_row(to->faded), one_row(source->faded));
}

/* A checkpoint need not have the residues. Let its free directions be in general position, and doubted. */
static void assume_any_direction(belief *b)
{
    unobserved *u = &b->flat.free;
    double arbitrary = 1;
    EACH (j, b->flat.count) {
        if (flat_pivot(&b->flat, j) != 0 || is_free(u, j)) continue;
        EACH (i, b->n) AT(b->images, i, j) = arbitrary = residue_add_mul(1, arbitrary, TWO_TO_MINUS_53 + (double)i);
        EACH (i, j)
            if (flat_pivot(&b->flat, i) != 0) AT(u->basis, i, j) = AT(b->images, i, j);
        AT(u->basis, j, j) = u->missed[j] = 1;
    }
}

void walk_belief(archive *a, belief *b)
{
    idx n = b->n, d = b->flat.count;
    walk_matrix(a, 1 + d + n, n, belief_rows(b));
    walk_numbers(a, n, b->offset), walk_numbers(a, n, b->scale), walk_matrix(a, d, n, b->flat_sizes);
    walk_matrix(a, d, 1 + d, b->flat.rows), walk_matrix(a, d, 1 + d, b->flat.sizes), walk_numbers(a, d, b->flat.exact);
    walk_residues(a, n, d, b->images), walk_residues(a, d, d, b->flat.free.basis);
    walk_numbers(a, d, b->flat.free.missed), walk_numbers(a, n, b->widest), walk_numbers(a, n, b->error),
        walk_numbers(a, n, b->faded);
    if (!a->reads) return;
    b->flat.rank = 0;
    EACH (j, d) b->flat.rank += flat_pivot(&b->flat, j) != 0;
    assume_any_direction(b);
}

static void clear(belief *b, idx flat_count)
{
    flat_reset(&b->flat, flat_count);
    clear_rows(1 + flat_count + b->n, b->n, belief_rows(b));
    clear_rows(flat_count, b->n, b->flat_sizes);
    clear_rows(b->n, flat_count, b->images);
    EACH (i, b->n) b->offset[i] = b->scale[i] = b->widest[i] = b->error[i] = b->faded[i] = 0;
}

void belief_note_fading(belief *b)
{
    EACH (k, b->n)
        EACH (i, k + 1) b->faded[k] = larger(b->faded[k], AT(b->root, i, k) != 0);
}

void belief_free_all(belief *b)
{
    clear(b, b->n);
    EACH (i, b->n) AT(belief_rows(b), 1 + i, i) = AT(b->flat_sizes, i, i) = AT(b->images, i, i) = 1;
}

void belief_from_moments(belief *b, const double *mean, mat cov, const double *scale, const double *flat, double *work)
{
    idx n = b->n, count = 0;
    if (flat)
        EACH (i, n) count += flat[i] != 0;
    clear(b, count);
    mat rows = belief_rows(b);
    copy_exactly(n, rows.at, mean);
    idx next = 0;
    if (flat)
        EACH (i, n) {
            if (flat[i] == 0) continue;
            AT(rows, 1 + next, i) = AT(b->flat_sizes, next, i) = flat[i];
            AT(b->images, i, next++) = residue_of(flat[i]);
        }
    triangulate(cholesky(n, b->root, cov, scale, work), n, n, b->root, work);
}

void belief_to_moments(const belief *b, double *mean, mat cov)
{
    idx n = b->n;
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = one_row(mean), .start = belief_rows(b),
             .left = plain(one_row(b->offset)), .right = b->root);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = cov, .left = transposed(b->root), .right = b->root,
             .lower = true);
    mirror(n, cov);
}

bool belief_is_well_conditioned(const belief *b, const double *floor, double excuse, mat work)
{
    idx n = b->n, kept = 0;
    double *variance = row(work, n), *inverse = row(work, n + 1);
    column_squares(n, n, variance, b->root);
    EACH (j, n) {
        if (variance[j] <= excuse * floor[j]) continue;
        if (floor[j] > 0 || !(variance[j] > 1e-250 && variance[j] < 1e250)) return false;
        double per_std = 1 / sqrt(variance[j]);
        EACH (i, n) AT(work, i, kept) = AT(b->root, i, j) * per_std;
        kept++;
    }
    if (kept < n) triangulate(n, kept, kept, work, inverse);
    for (idx j = kept - 1; j >= 0; j--) { /* the inflation is the squared norm of row j of the inverse */
        double inflation = 0;
        EACH (k, padded(kept)) inverse[k] = k == j;
        for (idx k = j; k < kept; k++) {
            double entry = inverse[k] / AT(work, k, k);
            inflation += entry * entry;
            if (!(inflation <= MOST_INFLATION)) return false;
            add_scaled(kept, inverse, -entry, row(work, k));
        }
    }
    return true;
}
