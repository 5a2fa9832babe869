#include "careful/evidence.h"

#include "linalg/factor.h"

void evidence_open(evidence *v, arena *a, idx n)
{
    *v = (evidence){take_matrix(a, n, 2 * n),       take_matrix(a, n, 2 * n), take_matrix(a, 2 * n, 2 * n),
                    take_doubles(a, padded(2 * n)), take_doubles(a, n),       take_doubles(a, n)};
}

/* One likelihood is made from the next, over and over. As in careful_finish, its older rounding may shrink on the way,
 * but letting it grow by |M| each time would soon pass for the equations themselves. */
static void limit_older_rounding(const evidence *v, careful_path *c, const belief *b)
{
    idx n = b->n;
    multiply_magnitudes(n, n, n, c->own_terms, belief_reach(b).values, from(v->across, 0, n));
    EACH (k, n)
        EACH (j, n) {
            double older = smaller(AT(c->terms, k, n + j), AT(v->across_size, k, n + j));
            AT(c->terms, k, n + j) = larger(AT(c->own_terms, k, j), older);
        }
}

void evidence_apply(evidence *v, careful_path *c, belief *b, const flat_part *likelihood, const belief *after,
                    bool linked, deviance *total)
{
    idx n = b->n;
    bool exact = false;
    clear_rows(2 * n, 2 * n, v->noise);
    EACH (j, n) { /* cell j is -u = U x + noise */
        v->y[j] = flat_pivot(likelihood, j) != 0 ? -AT(likelihood->rows, j, 0) : NAN;
        v->y_size[j] = sqrt(AT(likelihood->sizes, j, 0));
        AT(v->noise, j, n + j) = !likelihood->exact[j];
        exact |= likelihood->exact[j] != 0;
        v->drift[j] = after ? belief_rows(after).at[j] : 0;
        EACH (k, n) {
            AT(v->across, k, n + j) = AT(likelihood->rows, j, 1 + k);
            AT(v->across_size, k, n + j) = sqrt(AT(likelihood->sizes, j, 1 + k));
            AT(v->across, k, j) = AT(v->across_size, k, j) = after ? AT(belief_rows(after), 1 + k, j) : 0;
            if (after) v->drift[j] += after->offset[k] * (AT(v->noise, n + k, j) = AT(after->root, k, j));
        }
    }
    passage s = {n, v->across, v->across_size, v->noise, after ? 2 * n : n, true, exact, v->drift, v->y, v->y_size};
    careful_begin(c, b, &s, NULL, linked);
    if (!linked && b->flat.count == n) limit_older_rounding(v, c, b);
    careful_finish(c, b, &s, total, NULL);
    total->sum -= (double)likelihood->rank * LOG_2PI;
}
