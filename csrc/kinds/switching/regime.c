#include "kinds/switching/regime.h"

#include "base/density.h"
#include "kinds/switching/flat.h"

void workspace_open(workspace *b, arena *a, idx n, idx p, idx regimes, bool has_flat)
{
    idx rows = most(regimes * (n + 1), 5 * n + p) + 2, width = 3 * padded(n) + padded(p);
    *b = (workspace){n,
                     p,
                     has_flat ? n : 0,
                     take_matrix(a, rows, width),
                     take_square(a, most(n, p)),
                     take_doubles(a, rows + 2 * width),
                     take_doubles(a, width),
                     take_doubles(a, width)};
    careful_open(&b->careful, a, n, p, p, 0, 0, NULL);
    belief_open(&b->belief, a, n, 0);
}

mat *take_gaussians(arena *a, idx count, const workspace *b)
{
    mat *all = arena_take(a, count, sizeof(mat));
    if (all)
        EACH (j, count) all[j] = take_matrix(a, gaussian_rows(b), b->n);
    return all;
}

void regime_open(regime *g, arena *a, const ka_model *model)
{
    idx n = model->states, p = model->outputs;
    g->model = model;
    g->move_t.made = take_matrix(a, n, n), g->observe_t.made = take_matrix(a, n, n + p + LANES);
    g->process_root.made = take_matrix(a, n, n), g->obs_root.made = take_matrix(a, p, p);
    g->obs_noise = take_matrix(a, p, n + p);
    g->intercept = take_doubles(a, padded(n)), g->bias = take_doubles(a, padded(n + p) + LANES);
    if (!a->failed)
        EACH (i, n) AT(g->observe_t.made, i, i) = 1;
}

static void prepare_transpose(prepared *out, idx first, idx rows, idx cols, const double *given)
{
    if (given == out->from) return;
    out->from = given;
    EACH (i, rows)
        EACH (j, cols) AT(out->made, j, first + i) = given ? given[i * cols + j] : 0;
}

static void prepare_root(workspace *b, prepared *out, idx size, const double *given)
{
    if (given == out->from) return;
    out->from = given, out->rows = 0;
    if (!given) return;
    unpack(size, size, b->square, given);
    out->rows = cholesky(size, out->made, b->square, NULL, b->work);
}

void regime_load_move(workspace *b, regime *g, const series *s, idx t)
{
    prepare_transpose(&g->move_t, 0, b->n, b->n, entry(s, &g->model->transition, t));
    prepare_root(b, &g->process_root, b->n, entry(s, &g->model->process_cov, t));
}

void regime_load_intercept(regime *g, const series *s, idx t)
{
    clear_rows(1, g->model->states, one_row(g->intercept));
    add_known_terms(s, t, g->model->states, g->intercept, 1, &g->model->state_offset, &g->model->state_input);
}

void regime_load_observation(workspace *b, regime *g, const series *s, idx t)
{
    prepare_transpose(&g->observe_t, b->n, b->p, b->n, entry(s, &g->model->observation, t));
    prepare_root(b, &g->obs_root, b->p, entry(s, &g->model->obs_cov, t));
    EACH (i, g->obs_root.rows) copy_exactly(b->p, &AT(g->obs_noise, i, b->n), row(g->obs_root.made, i));
    clear_rows(1, b->n + b->p, one_row(g->bias));
    add_known_terms(s, t, b->p, g->bias + b->n, 1, &g->model->obs_offset, &g->model->obs_input);
}

void regime_start(workspace *b, const regime *g, const series *s, mat out)
{
    clear_rows(1 + b->n, b->n, out);
    unpack(1, b->n, out, entry(s, &g->model->prior_mean, 0));
    prepare_root(b, &(prepared){.made = sources_of(out)}, b->n, entry(s, &g->model->prior_cov, 0));
    triangulate(b->n, b->n, b->n, sources_of(out), b->work);
    start_flats(b, out, entry(s, &g->model->prior_flat, 0));
}

void make_triangular(workspace *b, mat state)
{
    bool has_lower = false;
    EACH (i, b->n)
        EACH (j, i) has_lower |= AT(sources_of(state), i, j) != 0;
    if (has_lower) triangulate(b->n, b->n, b->n, sources_of(state), b->work);
}

void compress_gaussian(workspace *b, mat out, idx sources, mat in)
{
    idx n = b->n, kept = triangulate(sources, n, n, sources_of(in), b->work);
    copy_rows(1 + kept, n, out, in);
    clear_rows(n - kept, n, from(out, 1 + kept, 0));
}

/* out (1 + n, cols) = the Gaussian of x map + offset */
static void map_gaussian(idx n, idx cols, mat out, mat state, mat map, const double *offset)
{
    MULTIPLY(.rows = 1 + n, .cols = cols, .depth = n, .out = out, .left = plain(state), .right = map);
    add_scaled(cols, out.at, 1, offset);
}

void measure_terms(workspace *b, double *sizes, idx count, idx states, idx cols, mat rows, mat map)
{
    column_squares(count, b->n, b->work, rows);
    clear_rows(1, cols, one_row(sizes));
    EACH (i, states) add_magnitudes(cols, sizes, sqrt(b->work[i]), row(map, i));
}

void regime_move(workspace *b, const regime *g, mat out, mat in)
{
    map_gaussian(b->n, b->n, b->array, in, g->move_t.made, g->intercept);
    copy_rows(g->process_root.rows, b->n, from(b->array, 1 + b->n, 0), g->process_root.made);
    compress_gaussian(b, out, b->n + g->process_root.rows, b->array);
    if (b->flats) move_flats(b, g, out, in);
}

/* The careful step, with the identity for its move. */
verdict regime_observe(workspace *b, const regime *g, mat out, mat in, const double *y)
{
    if (count_flats(b, in)) return observe_flats(b, g, out, in, y);
    mat map_t = g->observe_t.made;
    EACH (j, b->p) b->sizes[j] = fabs(y[j]);
    step_model s = {b->p,    map_t, map_t,   g->obs_noise, g->obs_root.rows, false, g->obs_root.rows < b->p,
                    g->bias, y,     b->sizes};
    belief *x = &b->belief;
    deviance total = NO_DEVIANCE;
    copy_rows(1 + b->n, b->n, belief_rows(x), in);
    clear_rows(1, b->n, one_row(x->offset)), clear_rows(1, b->n, one_row(x->scale));
    careful_begin(&b->careful, x, &s, NULL, false);
    careful_finish(&b->careful, x, &s, &total, NULL);
    copy_rows(1 + b->n, b->n, out, belief_rows(x));
    EACH (k, b->n) out.at[k] = mean_of(x, k);
    clear_rows(b->flats, b->n, flats_of(b, out));
    verdict found = {-deviance_value(total) / 2, 0, 0};
    EACH (j, b->p) found.certain += !isnan(y[j]) && b->careful.stds[j] == 0;
    return found;
}

void regime_signal(const workspace *b, const regime *g, mat out, idx states, mat state)
{
    MULTIPLY(.rows = 1 + b->n, .cols = b->p, .depth = states, .out = out, .left = plain(state),
             .right = from(g->observe_t.made, 0, b->n));
    add_scaled(b->p, out.at, 1, g->bias + b->n);
}

idx regime_explain(workspace *b, const regime *g, mat signal, mat noise, mat state, const double *y)
{
    idx n = b->n, p = b->p, left = g->obs_root.rows;
    regime_signal(b, g, signal, n, state);
    clear_rows(1 + n, p, noise);
    mat own = b->array;
    copy_rows(left, p, own, g->obs_root.made);
    column_squares(left, p, b->sizes, own);
    EACH (j, p) {
        if (!y || isnan(y[j])) continue;
        double loading = left ? reflect(left, own, j, 0, p, ROUNDING * sqrt(b->sizes[j]), b->work) : 0;
        if (loading == 0) continue;
        EACH (i, 1 + n) /* the cell's noise is y - signal, and that fixes one source */
            add_scaled(p, row(noise, i), ((i ? 0 : y[j]) - AT(signal, i, j) - AT(noise, i, j)) / loading, own.at);
        own = from(own, 1, 0), left--;
    }
    copy_rows(left, p, from(noise, 1 + n, 0), own);
    return n + left;
}

idx regime_smooth(workspace *b, const regime *g, mat out, mat state, mat in, mat later)
{
    /* The columns are (x, w, x⁺). The rows for `later` start as the distance of x⁺ from where it should be. After them
     * come the flat rows of `in`, and its mean and sources. */
    idx n = b->n, noises = g->process_root.rows, left = n + noises, next = 2 * padded(n), width = next + n;
    idx carried = count_flats(b, later), flats = count_flats(b, in), followers = 1 + n + carried;
    mat moved = b->array, flat = from(moved, followers, 0), joint = from(flat, flats, 0), sources = sources_of(joint);
    clear_rows(followers + flats + 1 + left, width, moved);
    map_gaussian(n, n, from(joint, 0, next), in, g->move_t.made, g->intercept);
    copy_rows(1 + n, n, joint, in);
    copy_rows(noises, n, from(sources, n, padded(n)), g->process_root.made);
    copy_rows(noises, n, from(sources, n, next), g->process_root.made);
    copy_rows(1, width, moved, joint);
    EACH (i, followers) add_scaled(n, &AT(moved, i, next), -1, row(later, i));
    if (flats) {
        copy_rows(flats, n, flat, flats_of(b, in));
        MULTIPLY(.rows = flats, .cols = n, .depth = n, .out = from(flat, 0, next), .left = plain(flats_of(b, in)),
                 .right = g->move_t.made);
        measure_terms(b, b->flat_sizes + next, n, n, n, flats_of(b, in), g->move_t.made);
    }
    b->strain = 0;
    measure_terms(b, b->sizes, n, n, n, sources_of(in), g->move_t.made);
    EACH (i, noises) add_magnitudes(n, b->sizes, 1, row(g->process_root.made, i));
    for (idx j = next; j < width; j++) {
        double loading = flats ? reflect(flats, flat, j, 0, width, UNRELIABLE * b->flat_sizes[j], b->work) : 0;
        double negligible = UNRELIABLE * b->sizes[j - next] + 16 * DBL_EPSILON * fabs(AT(later, 0, j - next));
        if (loading != 0) {
            eliminate(followers, width, moved, j, flat.at, loading);
            eliminate(left, width, sources, j, flat.at, loading);
            flat = from(flat, 1, 0), flats--;
        } else if (left && (loading = reflect(left, sources, j, 0, width, negligible, b->work)) != 0) {
            double variance = 0;
            EACH (i, n) variance += AT(moved, 1 + i, j) * AT(moved, 1 + i, j);
            b->strain = larger(b->strain, variance / loading / loading);
            eliminate(followers, width, moved, j, sources.at, loading);
            sources = from(sources, 1, 0), left--;
        }
    }
    copy_rows(1 + n, next, out, moved);
    copy_rows(left, next, from(out, 1 + n, 0), sources);
    if (b->flats) {
        column_squares(b->flats, n, b->flat_sizes, flats_of(b, in));
        EACH (j, n) b->flat_sizes[j] = b->flat_sizes[j] > 0 ? sqrt(b->flat_sizes[j]) : INFINITY;
        copy_rows(flats, n, from(moved, followers, 0), flat);
        keep_flats(b, state, carried + flats, from(moved, 1 + n, 0), b->flat_sizes);
    }
    return n + left;
}

/* Write the first `count` rows of `rows`, which `merged` follows, as multiples of its sources into `white`. */
static idx whiten_by(workspace *b, mat white, idx count, mat rows, mat merged)
{
    idx n = b->n, rank = 0;
    mat sources = from(rows, count, 0);
    copy_rows(n, n, sources, sources_of(merged));
    column_squares(n, n, b->sizes, sources);
    clear_rows(count, n, white);
    EACH (j, n) {
        double negligible = UNRELIABLE * (sqrt(b->sizes[j]) + 1e-3 * fabs(merged.at[j]));
        double loading = reflect(n - rank, sources, j, 0, n, negligible, b->work);
        if (loading == 0) continue;
        EACH (i, count) AT(white, i, rank) = AT(rows, i, j) / loading;
        eliminate(count, n, rows, j, sources.at, loading);
        sources = from(sources, 1, 0), rank++;
    }
    return rank;
}

/* Where `merged` is standard normal and `later` has independent entries, each of those is one more observation. One
 * whose variance has grown only tilts the law. */
void share_evidence(workspace *b, mat own, mat merged, mat later)
{
    idx n = b->n, size = 1 + n, width = padded(n) + n;
    mat rows = b->array, white = from(rows, 0, 2 * padded(n)), axes = from(white, 2 * size, 0), cov = b->square;
    copy_rows(size, n, rows, own), copy_rows(size, n, from(rows, size, 0), later);
    add_scaled(n, rows.at, -1, merged.at), add_scaled(n, row(rows, size), -1, merged.at);
    idx rank = whiten_by(b, white, 2 * size, rows, merged);
    EACH (i, rank)
        EACH (j, rank) {
            AT(axes, i, j) = i == j, AT(cov, i, j) = 0;
            EACH (k, n) AT(cov, i, j) += AT(white, size + 1 + k, i) * AT(white, size + 1 + k, j);
        }
    diagonalise(rank, cov, axes);
    clear_rows(size + 1, n, rows);
    EACH (i, size + 1)
        EACH (k, rank)
            EACH (j, rank) AT(rows, i, k) += AT(white, i, j) * AT(axes, k, j);
    copy_rows(size, n, from(rows, 0, padded(n)), own);
    EACH (k, rank) {
        double std = reflect(n, sources_of(rows), k, 0, width, 0, b->work), mean = AT(rows, size, k);
        double left = larger(AT(cov, k, k), 0), total = left + (1 - left) * std * std, tilt = smaller(std, 1 / std);
        if (std == 0) continue;
        add_scaled(width, rows.at, left < 1 ? std * (mean - (1 - left) * rows.at[k]) / total : tilt * mean,
                   row(rows, 1));
        scale_row(width, row(rows, 1), sqrt(left < 1 ? left / total : 1 + tilt * tilt * (left - 1)), row(rows, 1));
    }
    copy_rows(size, n, own, from(rows, 0, padded(n)));
}

void merge_gaussians(workspace *b, mat out, idx count, const mat *parts, const double *weights)
{
    idx n = b->n, heaviest = 0, sources = 0;
    EACH (i, count) heaviest = weights[i] > weights[heaviest] ? i : heaviest;
    double *mean = b->array.at, *centre = parts[heaviest].at; /* about which equal means stay exact */
    copy_rows(1, n, b->array, parts[heaviest]);
    EACH (i, count)
        if (weights[i] > 0)
            EACH_VECTOR (j, n)
                store(mean + j, add_mul(load(mean + j), splat(weights[i]), load(parts[i].at + j) - load(centre + j)));
    EACH (i, count) {
        if (!(weights[i] > 0)) continue;
        double share = sqrt(weights[i]);
        mat own = from(b->array, 1 + sources, 0);
        EACH (k, 1 + n) scale_row(n, row(own, k), share, row(parts[i], k));
        EACH_VECTOR (j, n) store(own.at + j, splat(share) * (load(parts[i].at + j) - load(mean + j)));
        sources += 1 + n;
    }
    compress_gaussian(b, out, sources, b->array);
    if (b->flats) merge_flats(b, out, count, parts, weights);
}
