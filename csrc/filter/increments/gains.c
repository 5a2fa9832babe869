#include "filter/increments/gains.h"

/* Of the largest that it has been, for an increment's entry to be left out. What is lost is the square of this. */
#define NEGLIGIBLE 1e-11
/* A flat prior stays flat only if the flat states' transition has a determinant. */
#define LEAST_DETERMINANT 1e-6
enum { STEPS_BETWEEN_LOOKS = 16 };

/* Of the true recursion or of its twin. */
static bool find_roots(const gains *g, mat roots, double scale)
{
    const invariant_model *m = g->opening->model;
    idx n = m->n, p = m->p;
    double *spread = row(g->moved, 0);
    EACH (j, p) {
        double *own = row(roots, j);
        scale_row(n, spread, scale * scale, row(m->readout, m->outputs[j]));
        apply_opening_cov(g->opening, spread);
        striped_apply(&m->map, 1, one_row(own), one_row(spread));
        add_scaled(n + p, own, scale * scale, row(m->joint_noise, n + j));
        EACH (k, j) add_scaled(n + p, own, -AT(roots, k, n + j), row(roots, k)), own[n + k] = 0;
        if (!(own[n + j] > 1e-100 && own[n + j] < 1e100)) return false;
        scale_row(n + p, own, 1 / sqrt(own[n + j]), own);
    }
    return true;
}

/* After a flat opening, the increment is what a first row adds to the mean at step d + 1, for a standardised error
 * of 1. */
static bool find_increments(const gains *g, mat roots, mat increments, double scale)
{
    const invariant_model *m = g->opening->model;
    idx n = m->n;
    copy_rows(m->p, n + m->p, increments, roots);
    if (!m->d) return true;
    double *x = row(g->moved, 0), *cells = row(g->moved, 1);
    clear_rows(2, n + 1, g->moved);
    cells[0] = scale;
    opening_forward(g->opening, x, cells, (forcing){0}, NOTHING);
    striped_apply(&m->map, 1, one_row(cells), one_row(x));
    if (!(fabs(cells[n]) > LEAST_DETERMINANT)) return false;
    add_scaled(n, increments.at, -roots.at[n] / cells[n], cells);
    return true;
}

static void add_drift(gains *g)
{
    const invariant_model *m = g->opening->model;
    EACH (j, m->p) g->drift += fabs(AT(g->roots, m->p + j, m->n + j) / (TWIN_SCALE * AT(g->roots, j, m->n + j)) - 1);
}

bool gains_open(gains *g, arena *a, const opening *o, idx steps)
{
    const invariant_model *m = o->model;
    idx p = m->p, both = m->n + p;
    *g = (gains){o, m->d, take_guarded(a, 2 * p, both), take_guarded(a, 2 * p, both), take_guarded(a, 2 * p, both)};
    g->peaks = take_doubles(a, padded(both));
    if (steps)
        g->table = (mat){arena_take_unzeroed(a, (steps - m->d) * p * padded(both), sizeof(double)), padded(both)};
    if (a->failed) return false;
    EACH (twin, 2) {
        mat roots = from(g->roots, twin * p, 0);
        double scale = twin ? TWIN_SCALE : 1;
        if (!find_roots(g, roots, scale) || !find_increments(g, roots, from(g->increments, twin * p, 0), scale))
            return false;
    }
    add_drift(g);
    return true;
}

/* Leave root root' - moved moved' as it is, with a zero in the cell's entry of `moved`. The second line takes the new
 * root, which is the stable form of Bojanczyk, Brent, van Dooren and de Hoog. */
INLINE void rotate(idx size, idx cell, double *restrict root, double *restrict moved)
{
    double share = moved[cell] / root[cell], rest = sqrt((1 - share) * (1 + share));
    const vec rho = splat(share), shrink = splat(rest), stretch = splat(1 / rest);
    EACH_VECTOR (i, size) {
        vec own = sub_mul(load(root + i), rho, load(moved + i)) * stretch;
        store(root + i, own), store(moved + i, sub_mul(shrink * load(moved + i), rho, own));
    }
}

static bool have_vanished(const gains *g)
{
    const invariant_model *m = g->opening->model;
    mask small = every_lane();
    EACH (j, m->p)
        EACH_VECTOR (i, m->n) {
            vec size = pick(counting(i) < splat((double)m->n), magnitude(load(&AT(g->increments, j, i))), splat(0));
            vec peak = load(g->peaks + i);
            small &= size <= peak * splat(NEGLIGIBLE);
            store(g->peaks + i, pick(size > peak, size, peak));
        }
    return lane_bits(small) == ALL_LANES;
}

void gains_advance(gains *g)
{
    const invariant_model *m = g->opening->model;
    idx n = m->n, p = m->p;
    if (g->settled || (g->settled = (g->step - m->d) % STEPS_BETWEEN_LOOKS == 0 && have_vanished(g))) return;
    if (g->table.at) copy_rows(p, n + p, from(g->table, (g->step - m->d) * p, 0), g->roots);
    mat moved = g->moved;
    striped_apply(&m->map, 2 * p, moved, g->increments);
    EACH (j, p)
        EACH (k, p)
            EACH (twin, 2) {
                rotate(n + p, n + j, row(g->roots, twin * p + j), row(moved, twin * p + k));
                if (j + 1 < p) AT(moved, twin * p + k, n + j) = 0;
            }
    g->moved = g->increments, g->increments = moved;
    g->step++;
    add_drift(g);
}
