#include "filter/increments/gains.h"

/* Of the largest that it has been, for an increment's entry to be left out. What is lost is the square of this. */
#define NEGLIGIBLE 1e-11
/* A flat prior stays flat only if the flat states' transition has a determinant. */
#define LEAST_DETERMINANT 1e-6
enum { STEPS_BETWEEN_LOOKS = 16 };

static bool find_roots(const gains *g, idx twin)
{
    const invariant_model *m = g->opening->model;
    idx n = m->n, p = m->p;
    mat roots = from(g->roots, twin * p, 0);
    double *spread = row(g->moved, 0);
    EACH (j, p) {
        copy_exactly(n, spread, row(m->readout, m->outputs[j]));
        apply_opening_cov(g->opening, spread, twin);
        striped_apply(&m->map, 1, from(roots, j, 0), one_row(spread));
        add_scaled(n + p, row(roots, j), scale_of(twin) * scale_of(twin), row(m->joint_noise, n + j));
        if (!finish_root(n, p, roots, j)) return false;
    }
    return true;
}

/* After a flat opening, the increments are what the cells of a first row add to the mean at step τ + 1, once their
 * standardised errors are orthonormal. */
static bool find_increments(const gains *g, arena *a, idx twin)
{
    const opening *o = g->opening;
    const invariant_model *m = o->model;
    idx n = m->n, p = m->p, s = o->surplus;
    mat roots = from(g->roots, twin * p, 0), increments = from(g->increments, twin * p, 0);
    copy_rows(p, n + p, increments, roots);
    if (!m->d) return true;
    mat white = take_matrix(a, p, s + p);
    double *cells = take_doubles(a, (o->steps + 1) * p), *x = row(g->moved, 0);
    EACH (j, a->failed ? 0 : p) {
        double *own = row(white, j), *increment = row(increments, j);
        clear_rows(1, n + p, g->moved);
        cells[j] = scale_of(twin);
        opening_forward(o, x, cells, (forcing){0}, own, NOTHING);
        cells[j] = 0;
        scale_row(s, own, 1 / scale_of(twin), own);
        striped_apply(&m->map, 1, one_row(increment), one_row(x));
        take_cells(n, p, roots, increment, cells, own + s);
        EACH (k, j) {
            double share = -dot(s + p, own, row(white, k));
            add_scaled(s + p, own, share, row(white, k)), add_scaled(n, increment, share, row(increments, k));
        }
        double length = sqrt(dot(s + p, own, own));
        if (!(length * AT(g->roots, j, n + j) > LEAST_DETERMINANT)) return false;
        scale_row(s + p, own, 1 / length, own), scale_row(n, increment, 1 / length, increment);
    }
    return !a->failed;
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
    *g = (gains){o, o->steps, take_guarded(a, 2 * p, both), take_guarded(a, 2 * p, both), take_guarded(a, 2 * p, both)};
    g->peaks = take_doubles(a, padded(both));
    if (steps)
        g->table = (mat){arena_take_unzeroed(a, (steps - o->steps) * p * padded(both), sizeof(double)), padded(both)};
    if (a->failed) return false;
    EACH (twin, 2)
        if (!find_roots(g, twin) || !find_increments(g, a, twin)) return false;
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
    if (g->settled || (g->settled = (g->step - g->opening->steps) % STEPS_BETWEEN_LOOKS == 0 && have_vanished(g)))
        return;
    if (g->table.at) copy_rows(p, n + p, from(g->table, (g->step - g->opening->steps) * p, 0), g->roots);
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
