#include "filter/careful/evidence.h"

#include "linalg/factor.h"

/* What has gathered over the steps of a segment, as a share of the terms. */
#define ROUNDING (8 * DBL_EPSILON)

void evidence_open(evidence *v, arena *a, idx n)
{
    *v = (evidence){take_matrix(a, n, 2 * n),
                    take_matrix(a, n, 2 * n),
                    take_matrix(a, 2 * n, 2 * n),
                    take_matrix(a, n, n),
                    take_doubles(a, padded(2 * n)),
                    take_doubles(a, n),
                    take_doubles(a, n),
                    take_doubles(a, n),
                    take_doubles(a, padded(n)),
                    take_doubles(a, padded(2 * n)),
                    arena_take(a, n, sizeof(idx))};
}

/* One likelihood is made from the next, over and over. As in careful_finish, its older rounding may shrink on the way,
 * but letting it grow by |M| each time would soon pass for the equations themselves. */
static void limit_older_rounding(const evidence *v, careful_path *c, const belief *b)
{
    idx n = b->n;
    multiply_magnitudes(n, n, n, c->own_terms, belief_reach(b).values, from(v->map_t, 0, n));
    EACH (k, n)
        EACH (j, n) {
            double older = smaller(AT(c->terms, k, n + j), AT(v->map_t_size, k, n + j));
            AT(c->terms, k, n + j) = larger(AT(c->own_terms, k, j), older);
        }
}

/* A cell that earlier ones determine has no density, so the exact equations come in the order of their data. The others
 * come from the last to the first, so that each adds to them just what one row of the pattern does. */
static void order_equations(evidence *v, const flat_part *likelihood, idx n)
{
    const double *exact = likelihood->exact;
    EACH (count, n) {
        idx j = n - 1 - count, place = count;
        for (; exact[j] && place > 0 && (!exact[v->order[place - 1]] || exact[v->order[place - 1]] > exact[j]); place--)
            v->order[place] = v->order[place - 1];
        v->order[place] = j;
    }
}

/* The data saw x as far as it leaves their free directions, and a direction that they missed. */
static pattern pattern_of(evidence *v, const flat_part *likelihood, const belief *after, idx n, bool exact)
{
    const unobserved *u = &likelihood->free;
    bool mixed = exact;
    EACH (j, n) {
        idx i = v->order[j];
        EACH (k, n) AT(v->unfree, j, k) = i == k ? !is_free(u, i) || u->missed[i] != 0 : -AT(u->basis, i, k);
        mixed |= u->missed[i] != 0;
    }
    return (pattern){plain(after ? after->images : one_row(v->zeros)), plain(v->unfree), n, v->zeros, mixed};
}

/* The diagonal shows it whatever the units. */
idx find_growth(const belief *segment, double growth)
{
    EACH (k, segment->flat.count == segment->n ? segment->n : 0)
        if (fabs(AT(belief_reach(segment).values, k, k)) > growth) return k;
    return -1;
}

bool evidence_lost_digits(const evidence *v, const careful_path *c, const belief *b)
{
    idx n = b->n;
    EACH (j, n) {
        double size = v->amplitude[j] + fabs(mean_of(b, j));
        if (error_matters(ROUNDING * v->terms[j], AT(b->root, j, j), size)) return true;
        if (!isnan(v->y[j]) && c->stds[j] > 0 && error_matters(ROUNDING * v->terms[n + j], c->stds[j], 0)) return true;
    }
    return false;
}

void evidence_apply(evidence *v, careful_path *c, belief *b, const flat_part *likelihood, const belief *after,
                    bool linked, deviance *total)
{
    idx n = b->n;
    bool exact = false;
    clear_rows(2 * n, 2 * n, v->noise);
    order_equations(v, likelihood, n);
    EACH (j, n) { /* cell j is -u = U x + noise */
        idx i = v->order[j];
        v->y[j] = flat_pivot(likelihood, i) != 0 ? -AT(likelihood->rows, i, 0) : NAN;
        v->y_size[j] = sqrt(AT(likelihood->sizes, i, 0));
        AT(v->noise, j, n + j) = !likelihood->exact[i];
        exact |= likelihood->exact[i] != 0;
        v->intercept[j] = after ? belief_rows(after).at[j] : 0;
        EACH (k, n) {
            AT(v->map_t, k, n + j) = AT(likelihood->rows, i, 1 + k);
            AT(v->map_t_size, k, n + j) = sqrt(AT(likelihood->sizes, i, 1 + k));
            AT(v->map_t, k, j) = AT(v->map_t_size, k, j) = after ? AT(belief_rows(after), 1 + k, j) : 0;
            if (after) v->intercept[j] += after->offset[k] * (AT(v->noise, n + k, j) = AT(after->root, k, j));
        }
    }
    step_model s = {n,
                    v->map_t,
                    v->map_t_size,
                    v->noise,
                    after ? 2 * n : n,
                    true,
                    exact,
                    v->intercept,
                    v->y,
                    v->y_size,
                    pattern_of(v, likelihood, after, n, exact)};
    column_squares(n, n, v->amplitude, b->root);
    EACH (k, n) v->amplitude[k] = sqrt(v->amplitude[k]) + fabs(mean_of(b, k));
    multiply_magnitudes(1, 2 * n, n, one_row(v->terms), one_row(v->amplitude), v->map_t_size);
    EACH (j, n) v->terms[j] += fabs(v->intercept[j]), v->terms[n + j] += v->y_size[j];
    careful_begin(c, b, &s, NULL, linked);
    if (!linked && b->flat.count == n) limit_older_rounding(v, c, b);
    careful_finish(c, b, &s, total, NULL);
    total->sum -= (double)likelihood->rank * LOG_2PI;
}
