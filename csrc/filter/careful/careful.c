#include "filter/careful/careful.h"

#include "linalg/factor.h"

/* Relative to the size of its terms: a loading that exact observations have made zero; a flat state's that cancelled.
 */
#define DETERMINED (1024 * DBL_EPSILON)
#define FADING 1e-10 /* not yet zero, but too small for six digits */
#define CANCELLED (16 * DBL_EPSILON)

void careful_open(careful_path *c, arena *a, idx n, idx most_cells, idx outputs, idx most_flat, idx target,
                  ka_gemm *gemm)
{
    idx m = n + most_cells, d = most_flat, rows = 1 + d + n + m, link = d + n + target;
    *c = (careful_path){.gemm = gemm};
    c->storage = take_matrix(a, rows, padded(m + 1) + link + LANES).at;
    if (d) {
        c->fold = take_map(a, 1 + d + n, padded(n + 1) + d + n);
        c->folded = take_map(a, rows, link);
    }
    c->reach = take_reach(a, d, target);
    c->terms = take_matrix(a, d, m);
    c->own_terms = take_matrix(a, d, m);
    c->probe = (probe){take_doubles(a, padded(m)), take_doubles(a, padded(m))};
    c->was_zero = arena_take(a, m, sizeof(bool));
    c->stds = take_doubles(a, m);
    c->schur = take_matrix(a, m, 2 * m);
    c->sighting.images = take_matrix(a, n + most(outputs, most_cells), d);
    c->sizes = take_doubles(a, padded(m));
    c->equation = take_doubles(a, padded(1 + d));
    c->equation_sizes = take_doubles(a, padded(1 + d));
    bool has_panels = link >= PANELS_FROM;
    c->work = take_doubles(a, 4 * padded(rows + target) * (1 + REFLECTIONS * has_panels));
}

idx factor_noise_jointly(careful_path *c, idx n, idx p, mat root, mat noise, bool banded)
{
    idx m = n + p, rank = precise_cholesky(m, root, noise, c->schur, c->work);
    if (banded)
        EACH (k, rank) reflect(rank - k, from(root, k, 0), (n + k) % m, 0, m, 0, c->work);
    return rank;
}

/* Move what can be moved of the mean from m to μ, and write how far each source moved. */
static void centre(belief *b, double *moved)
{
    double *mean = belief_rows(b).at;
    EACH (j, b->n) {
        double loading = AT(b->root, j, j), shift = mean[j] * (1 / loading);
        moved[j] = 0;
        if (!(fabs(b->offset[j] + shift) <= MOST_OFFSET)) continue;
        b->offset[j] += moved[j] = shift;
        for (idx k = j + 1; k < b->n; k++) mean[k] -= shift * AT(b->root, j, k);
        mean[j] = 0;
    }
}

static void drop_cancelled(idx rows, idx cols, mat values, mat terms)
{
    EACH (i, rows)
        EACH_VECTOR (j, cols) {
            vec value = load(&AT(values, i, j));
            store(&AT(values, i, j),
                  pick(magnitude(value) <= splat(CANCELLED) * load(&AT(terms, i, j)), splat(0), value));
        }
}

/* out = the belief's rows times `right` (n, cols). Bands of the triangular root skip their zeros. */
INLINE void multiply_belief(const careful_path *c, const belief *b, idx cols, mat out, mat right)
{
    idx n = b->n, above = 1 + b->flat.count, band = most(32, padded(n / 8));
    for (idx j = 0; j < n; j += band) {
        idx first = j ? above + j : 0;
        MULTIPLY(.rows = above + least(j + band, n) - first, .cols = cols, .depth = n - j, .out = from(out, first, 0),
                 .left = plain(from(belief_rows(b), first, j)), .right = from(right, j, 0), .gemm = c->gemm);
    }
}

static void lay_out_target(careful_path *c, const belief *b, const step_model *s, const estimand *target, mat out)
{
    idx n = b->n, d = b->flat.count, size = target->size;
    if (target->readout.at) multiply_belief(c, b, size, out, target->readout);
    else if (target->of_state) copy_rows(1 + d + n, n, out, belief_rows(b));
    if (target->offset) add_scaled(size, out.at, 1, target->offset);
    if (target->noise_from >= 0)
        EACH (i, s->noises) copy_exactly(size, row(out, 1 + d + n + i), &AT(s->noise, i, target->noise_from));
    if (!d) return;
    if (target->readout.at) {
        copy_rows(d, size, c->reach.values, from(out, 1, 0));
        multiply_magnitudes(d, size, n, c->reach.sizes, b->flat_sizes, target->readout);
        residue_multiply(size, d, b->flat.rank < d ? n : 0, c->reach.images, transposed(target->readout), b->images);
    } else if (target->of_state) {
        copy_reach(d, size, c->reach, belief_reach(b));
    } else {
        clear_rows(d, size, c->reach.values), clear_rows(d, size, c->reach.sizes), clear_rows(size, d, c->reach.images);
    }
}

/* sizes = the size of the terms in each column's loadings */
static void size_columns(careful_path *c, belief *b, const step_model *s)
{
    idx n = b->n, m = n + s->cells;
    column_squares(s->noises, m, c->sizes, s->noise);
    EACH (j, m) c->sizes[j] = sqrt(c->sizes[j]);
    column_squares(n, n, c->work, b->root);
    EACH (k, n) {
        add_magnitudes(m, c->sizes, sqrt(c->work[k]), row(s->map_t_size, k));
        b->scale[k] = larger(b->scale[k], fabs(mean_of(b, k)));
    }
}

void careful_begin(careful_path *c, belief *b, const step_model *s, const estimand *target, bool linked)
{
    idx n = b->n, d = b->flat.count, m = n + s->cells, own = linked ? d + n : 0, size = target ? target->size : 0;
    c->sources = n + most(s->noises, s->cells);
    c->link_from = padded(m + 1);
    c->width = c->link_from + own + size;
    mat array = c->array = (mat){c->storage, c->link_from + padded(own + padded(size))};
    mat sources = from(array, 1 + d, 0), link = from(array, 0, c->link_from);
    double *moved = c->work;
    centre(b, moved);

    memset(array.at, 0, (size_t)((1 + d + c->sources) * array.stride) * sizeof(double));
    multiply_belief(c, b, m, array, s->map_t);
    add_scaled(m, array.at, 1, s->intercept);
    copy_rows(s->noises, m, from(sources, n, 0), s->noise);
    EACH (i, n) AT(sources, i, m) = b->offset[i];
    if (linked) {
        EACH (i, n) AT(link, 0, d + i) = -moved[i];
        EACH (i, d + n) AT(link, 1 + i, i) = 1;
    }
    if (target) lay_out_target(c, b, s, target, from(link, 0, own));
    c->link = (gaussian_map){link, own + size, d + n, s->noises};
    multiply_magnitudes(d, m, n, c->terms, belief_reach(b).values, s->map_t_size);
    /* The cells decide on directions, so they must know of the older rounding in M too. */
    multiply_magnitudes(d, s->cells, n, c->own_terms, b->flat_sizes, from(s->map_t_size, 0, n));
    EACH (k, d)
        EACH (j, s->cells) {
            double with_older = AT(c->own_terms, k, j);
            AT(c->own_terms, k, j) = AT(c->terms, k, n + j), AT(c->terms, k, n + j) = with_older;
        }
    if (s->exact) size_columns(c, b, s);
}

/* How many sources, from the first, can move the variable that comes at this place in the order of elimination. */
INLINE idx sources_in_play(const careful_path *c, const step_model *s, idx n, idx place)
{
    return s->banded ? least(c->sources, n + place + 1) : c->sources;
}

/* Hand a cell's equation to the flat part, and count it in the deviance. Returns its standardised innovation. */
static double weigh(careful_path *c, belief *b, const step_model *s, idx cell, double std, deviance *total)
{
    idx d = b->flat.count, col = b->n + cell;
    outcome found = LEFT_OVER;
    if (d || std == 0) {
        double per_std = std > 0 ? 1 / std : 1, size = 0;
        if (s->exact) {
            size = s->y_size[cell] + c->sizes[col];
            EACH (k, b->n) size += b->scale[k] * fabs(AT(s->map_t_size, k, col));
        }
        EACH (k, 1 + d) {
            double term = (k ? AT(c->terms, k - 1, col) : size) * per_std;
            c->equation_sizes[k] = term * term;
        }
        found = flat_absorb(&b->flat, c->equation, c->equation_sizes, std == 0, &c->sighting);
    }
    if (found == CONTRADICTED) total->sum = INFINITY;
    if (found == CONTRADICTED || found == REDUNDANT) return NAN;
    double innovation = found == SPENT ? 0 : c->equation[0];
    if (std > 0) deviance_scale(total, std), deviance_scale(total, std);
    total->sum += LOG_2PI + innovation * innovation;
    return found == SPENT ? NAN : innovation;
}

/* Leave a cell with one of the sources in `unfixed`, and return its deviation. */
INLINE double isolate_cell(careful_path *c, const step_model *s, idx n, idx j, mat unfixed, idx fixed)
{
    double negligible = s->exact ? DETERMINED * c->sizes[n + j] : 0;
    double std = reflect(sources_in_play(c, s, n, j) - fixed, unfixed, n + j, 0, c->width, negligible, c->work);
    /* What earlier cells have determined must not move with this source, or δ would seem to move it. */
    if (s->exact && std > 0)
        EACH (k, n + s->cells)
            if (fabs(unfixed.at[k]) <= CANCELLED * c->sizes[k]) unfixed.at[k] = 0;
    return std;
}

/* Returns the number of sources that the data have fixed. */
static idx observe(careful_path *c, belief *b, const step_model *s, deviance *total, double *white)
{
    idx n = b->n, d = b->flat.count, m = n + s->cells, fixed = 0;
    sighting *seen = &c->sighting;
    bool any_free = b->flat.rank < d;
    if (any_free) sight_step(seen, n, d, &s->pattern, b->images);
    if (s->exact) {
        probe_begin(c->probe, n, m, s->map_t, b->error, b->scale, c->sizes);
        column_squares(c->sources, m, c->work, from(c->array, 1 + d, 0));
        EACH (j, s->cells) c->was_zero[j] = sqrt(c->work[n + j]) <= DETERMINED * c->sizes[n + j];
    }
    EACH (j, s->cells) {
        if (white) white[j] = NAN;
        if (isnan(s->y[j])) continue;
        mat unfixed = from(c->array, 1 + d + fixed, 0);
        double std = isolate_cell(c, s, n, j, unfixed, fixed);
        double per_std = std > 0 ? 1 / std : 1;
        c->stds[j] = std;
        EACH (k, 1 + d) c->equation[k] = ((k ? 0 : s->y[j]) - AT(c->array, k, n + j)) * per_std;
        if (std > 0) { /* the equation is the value of the first source */
            EACH (k, 1 + d) add_scaled(c->width, row(c->array, k), c->equation[k], unfixed.at);
            c->equation[0] -= unfixed.at[m];
            if (s->exact) probe_condition(c->probe, m, n + j, unfixed.at);
            fixed++;
        }
        if (!s->pattern.mixed) seen->first = n + j, seen->end = n + j + 1;
        double innovation = total ? weigh(c, b, s, j, std, total) : NAN;
        if (white) white[j] = innovation;
        if (std > 0)
            EACH (k, d) add_magnitudes(m, row(c->terms, k), AT(c->own_terms, k, j) * per_std, unfixed.at);
    }
    seen->first = n, seen->end = seen->rows;
    if (any_free && total) count_missed(&b->flat.free, seen);
    if (any_free) copy_rows(n, d, b->images, seen->images);
    return fixed;
}

void careful_gains(careful_path *c, belief *b, const step_model *s, mat gain, double *precision)
{
    idx n = b->n, fixed = 0;
    clear_rows(s->cells, n + s->cells, gain);
    EACH (j, s->cells) {
        mat unfixed = from(c->array, 1 + b->flat.count + fixed, 0);
        double std = isnan(s->y[j]) ? 0 : isolate_cell(c, s, n, j, unfixed, fixed);
        precision[j] = std > 0 ? 1 / (std * std) : 0;
        if (std > 0) scale_row(n + s->cells, row(gain, j), 1 / std, unfixed.at), fixed++;
    }
}

/* The array's first n columns are triangular: read the next belief off them, and the link off those from `link_from`.
 * `array` starts with the constant's row and those for δ; the sources' means are in column `offsets`. */
static gaussian_map read_off(belief *b, mat array, idx sources, idx offsets, idx link_from, idx width)
{
    idx n = b->n, d = b->flat.count;
    copy_rows(1 + d + n, n, belief_rows(b), array);
    EACH (i, n) b->offset[i] = AT(array, 1 + d + i, offsets);
    gaussian_map link = {from(array, 0, link_from), width - link_from, d + n, sources - n};
    if (link.width)
        MULTIPLY(.rows = 1, .cols = link.width, .depth = link.noises, .out = link.rows, .start = link.rows,
                 .left = transposed(from(array, 1 + d + n, offsets)), .right = noise_rows(&link));
    return link;
}

/* With the `variance` (n) that the cells have left of the next state. */
static void watch_exact_step(careful_path *c, belief *b, const step_model *s, const double *variance)
{
    idx n = b->n;
    double *inherited = c->work + padded(n);
    EACH (j, s->cells) {
        bool has_noise = false;
        EACH (i, s->noises) has_noise |= AT(s->noise, i, n + j) != 0;
        if (has_noise || isnan(s->y[j])) continue;
        EACH (k, n) {
            double size = fabs(AT(s->map_t, k, n + j)) * b->widest[k], std = c->stds[j];
            bool is_lost = std > 0 ? std < FADING * size : b->faded[k] && c->was_zero[j];
            if (is_lost && size > 0) c->doubt = (ka_doubt){KA_FADED, .state = k};
        }
    }
    multiply_magnitudes(1, n, n, one_row(inherited), one_row(b->faded), s->map_t);
    EACH (k, n) b->faded[k] = inherited[k] != 0;
    multiply_magnitudes(1, n, n, one_row(inherited), one_row(b->widest), s->map_t);
    EACH (k, n) {
        b->widest[k] = larger(b->widest[k] > 0 ? b->widest[k] : inherited[k], c->sizes[k]);
        b->error[k] = c->probe.error[k];
        if (error_matters(b->error[k], sqrt(variance[k]), c->probe.terms[k] + b->widest[k]))
            c->doubt = (ka_doubt){KA_MAGNIFIED, .state = k};
    }
}

void careful_finish(careful_path *c, belief *b, const step_model *s, deviance *total, double *white)
{
    c->doubt.kind = KA_NO_DOUBT;
    idx n = b->n, d = b->flat.count, fixed = observe(c, b, s, total, white), left = c->sources - fixed;
    mat array = from(c->array, fixed, 0), sources = from(array, 1 + d, 0);
    if (fixed)
        for (idx k = d; k >= 0; k--) copy_rows(1, c->width, from(array, k, 0), from(c->array, k, 0));
    if (s->exact) {
        column_squares(left, n, c->work, sources);
        watch_exact_step(c, b, s, c->work);
        EACH (j, n)
            if (sqrt(c->work[j]) <= DETERMINED * c->sizes[j])
                EACH (i, left) AT(sources, i, j) = 0;
    }
    bool fades = false;
    idx band = sources_in_play(c, s, n, s->cells) - fixed;
    if (!s->exact) triangulate_in_panels(left, band, n, c->width, sources, c->work);
    EACH (j, s->exact ? n : 0) {
        double std =
            reflect(least(left - j, band), from(sources, j, 0), j, j, c->width, DETERMINED * c->sizes[j], c->work);
        fades |= std > 0 && std < FADING * b->widest[j];
    }
    c->link = read_off(b, array, left, n + s->cells, c->link_from, c->width);
    if (fades) belief_note_fading(b);
    drop_cancelled(d, n, belief_reach(b).values, c->terms);
    /* Older rounding stays in M unless the transition shrinks it. Letting it grow by |A| would overstate it wildly. */
    multiply_magnitudes(d, n, n, c->own_terms, b->flat_sizes, s->map_t);
    EACH (k, d)
        EACH (j, n)
            AT(b->flat_sizes, k, j) =
                larger(AT(c->terms, k, j), smaller(AT(b->flat_sizes, k, j), AT(c->own_terms, k, j)));
}

void careful_fold(careful_path *c, belief *b)
{
    idx n = b->n, d = b->flat.count, link_from = padded(n + 1), width = link_from + d + n;
    const flat_part *flat = &b->flat;
    mat array = c->fold.rows, sources = from(array, 1, 0);
    clear_rows(1 + d + n, width, array);
    EACH (i, 1 + d + n) copy_exactly(n, row(array, i), row(belief_rows(b), i));
    EACH (i, d + n) AT(sources, i, link_from + i) = 1;
    EACH (i, n) AT(sources, d + i, n) = b->offset[i];
    flat_substitute(flat, width, sources);
    EACH (j, d) { /* U δ ~ N(-u, I) */
        double mean = -AT(flat->rows, j, 0);
        if (flat->exact[j] || !(fabs(mean) <= MOST_OFFSET)) add_scaled(width, array.at, mean, row(sources, j));
        else AT(sources, j, n) = mean;
        if (flat->exact[j]) clear_rows(1, width, from(sources, j, 0));
    }
    triangulate_in_panels(d + n, d + n, n, width, sources, c->work);
    b->flat.count = b->flat.rank = 0;
    gaussian_map fold = read_off(b, array, d + n, n, link_from, width);
    map_compose(&c->folded, &c->link, &fold, c->gemm);
    c->link = c->folded;
}
