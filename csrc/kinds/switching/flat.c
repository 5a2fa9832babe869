#include "kinds/switching/flat.h"

/* In standard deviations. Its square is lost beside 1 about as its rounding is. */
#define VAGUE 2e5

idx count_flats(const workspace *b, mat gaussian)
{
    idx count = 0;
    for (bool any = true; any && count < b->flats; count += any) {
        any = false;
        EACH (j, b->n) any |= AT(flats_of(b, gaussian), count, j) != 0;
    }
    return count;
}

void keep_flats(workspace *b, mat out, idx count, mat rows, const double *sizes)
{
    idx rank = 0;
    EACH (j, b->n)
        if (rank < count)
            rank += reflect(count - rank, from(rows, rank, 0), j, 0, b->n, UNRELIABLE * sizes[j], b->work) != 0;
    clear_rows(b->flats, b->n, flats_of(b, out));
    EACH (i, rank)
        EACH (j, b->n)
            if (fabs(AT(rows, i, j)) > UNRELIABLE * sizes[j]) AT(flats_of(b, out), i, j) = AT(rows, i, j);
}

void start_flats(workspace *b, mat out, const double *flat)
{
    idx count = 0;
    clear_rows(b->flats, b->n, flats_of(b, out));
    EACH (j, flat ? b->n : 0)
        if (flat[j] != 0) AT(flats_of(b, out), count++, j) = flat[j];
}

static void measure_columns(workspace *b, idx count, mat rows)
{
    column_squares(count, b->n, b->flat_sizes, rows);
    EACH (j, b->n) b->flat_sizes[j] = sqrt(b->flat_sizes[j]);
}

void move_flats(workspace *b, const regime *g, mat out, mat in)
{
    idx n = b->n, count = count_flats(b, in);
    if (count) {
        measure_terms(b, b->flat_sizes, count, n, n, flats_of(b, in), g->move_t.made);
        MULTIPLY(.rows = count, .cols = n, .depth = n, .out = b->array, .left = plain(flats_of(b, in)),
                 .right = g->move_t.made);
    }
    keep_flats(b, out, count, b->array, b->flat_sizes);
}

void merge_flats(workspace *b, mat out, idx count, const mat *parts, const double *weights)
{
    idx rows = 0, fewest = b->n;
    EACH (i, count) {
        idx own = weights[i] > 0 ? count_flats(b, parts[i]) : 0;
        if (weights[i] > 0) fewest = least(fewest, own);
        EACH (k, own) scale_row(b->n, row(b->array, rows++), sqrt(weights[i]), row(flats_of(b, parts[i]), k));
    }
    if (rows) measure_columns(b, rows, b->array);
    keep_flats(b, out, rows, b->array, b->flat_sizes);
    b->clashes |= count_flats(b, out) > fewest;
}

void mark_unknown(workspace *b, double *unknown, idx states, idx cols, mat gaussian, mat map)
{
    idx count = count_flats(b, gaussian);
    mat flats = flats_of(b, gaussian);
    if (count) measure_terms(b, b->flat_sizes, count, states, cols, flats, map);
    EACH (k, count)
        EACH (j, cols) {
            double loading = 0;
            EACH (i, states) loading += AT(flats, k, i) * AT(map, i, j);
            if (fabs(loading) > UNRELIABLE * b->flat_sizes[j]) unknown[j] = 1;
        }
}

void stand_in_for_flats(workspace *b, mat out, mat in, mat later)
{
    idx n = b->n, count = count_flats(b, in);
    copy_rows(1 + n + count, n, b->array, in);
    column_squares(n, n, b->sizes, sources_of(in)), column_squares(n, n, b->flat_sizes, sources_of(later));
    EACH (k, count) {
        double *flat = row(flats_of(b, b->array), k), reach = 0;
        EACH (j, n) {
            double spread = sqrt(b->sizes[j] + b->flat_sizes[j]) + fabs(later.at[j] - in.at[j]);
            if (spread > 0) reach = larger(reach, fabs(flat[j]) / spread);
        }
        scale_row(n, flat, reach > 0 ? VAGUE / reach : 1, flat);
    }
    EACH (k, count_flats(b, later)) {
        const double *flat = row(flats_of(b, later), k);
        idx first = 0;
        while (flat[first] == 0) first++;
        eliminate(1 + n + count, n, b->array, first, flat, flat[first]);
    }
    compress_gaussian(b, out, n + count, b->array);
}

verdict observe_flats(workspace *b, const regime *g, mat out, mat in, const double *y)
{
    /* The columns are (x, y less its value). The rows are the flat ones, the mean, the sources and the noise. */
    idx n = b->n, p = b->p, width = n + p, flats = count_flats(b, in), left = n + g->obs_root.rows;
    mat flat = b->array, mean = from(flat, flats, 0), sources = sources_of(mean), map_t = g->observe_t.made;
    MULTIPLY(.rows = flats, .cols = width, .depth = n, .out = flat, .left = plain(flats_of(b, in)), .right = map_t);
    MULTIPLY(.rows = 1 + n, .cols = width, .depth = n, .out = mean, .left = plain(in), .right = map_t);
    add_scaled(width, mean.at, 1, g->bias);
    copy_rows(g->obs_root.rows, width, from(sources, n, 0), g->obs_noise);
    measure_terms(b, b->flat_sizes, n, n, width, sources_of(in), map_t);
    copy_rows(1, width, one_row(b->sizes), one_row(b->flat_sizes));
    EACH (i, g->obs_root.rows) add_magnitudes(width, b->sizes, 1, row(g->obs_noise, i));
    measure_terms(b, b->flat_sizes, flats, n, width, flats_of(b, in), map_t);
    EACH (j, p) mean.at[n + j] -= isnan(y[j]) ? 0 : y[j];
    verdict found = {0};
    for (idx j = n; j < width; j++) {
        if (isnan(y[j - n])) continue;
        double loading = flats ? reflect(flats, flat, j, 0, width, UNRELIABLE * b->flat_sizes[j], b->work) : 0;
        if (loading != 0) {
            eliminate(1, width, mean, j, flat.at, loading);
            EACH (i, left) add_magnitudes(width, b->sizes, AT(sources, i, j) / loading, flat.at);
            eliminate(left, width, sources, j, flat.at, loading);
            flat = from(flat, 1, 0), flats--, found.spent++;
        } else if (left && (loading = reflect(left, sources, j, 0, width, ROUNDING * b->sizes[j], b->work)) != 0) {
            found.loglike -= pow(mean.at[j] / loading, 2) / 2;
            eliminate(1, width, mean, j, sources.at, loading);
            sources = from(sources, 1, 0), left--;
        } else {
            found.certain++;
            if (fabs(mean.at[j]) > 1e-8 * (fabs(y[j - n]) + b->sizes[j])) found.loglike = -INFINITY;
            continue;
        }
        found.loglike -= log(loading) + LOG_2PI / 2;
    }
    keep_flats(b, out, flats, flat, b->flat_sizes);
    mat rest = from(sources, -1, 0);
    EACH (i, left + 1)
        for (idx j = 0; j < padded(n); j++) AT(rest, i, j) = j >= n ? 0 : i ? AT(rest, i, j) : mean.at[j];
    compress_gaussian(b, out, left, rest);
    return found;
}
