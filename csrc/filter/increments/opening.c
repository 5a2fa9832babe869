#include "filter/increments/opening.h"

/* A pivot's least share of the largest entry in its column. */
#define LEAST_PIVOT 1e-6
/* Of a surplus cell's deviation from its twin's. */
#define MOST_DRIFT 1e-9

/* Rows of `work`, each with room for the surplus cells. */
enum { NOISE = 2, JOINT, ADJOINT, WORK_ROWS };

/* Gaussian elimination, with the rows in the order of their pivots. */
static bool factor_rows(opening *o, idx d, const double *sizes)
{
    EACH (j, d) {
        idx best = j;
        for (idx i = j + 1; i < d + o->surplus; i++)
            if (fabs(AT(o->upper, o->order[i], j)) > fabs(AT(o->upper, o->order[best], j))) best = i;
        idx own = o->order[best], first = j - j % LANES;
        o->order[best] = o->order[j], o->order[j] = own;
        double *pivot_row = row(o->upper, own), pivot = pivot_row[j];
        if (!(fabs(pivot) > LEAST_PIVOT * sizes[j])) return false;
        o->deviance += 2 * log(fabs(pivot * o->model->flat_scale[o->model->flats[j]]));
        for (idx i = j + 1; i < d + o->surplus; i++) {
            double *other = row(o->upper, o->order[i]);
            if (other[j] == 0) continue;
            add_scaled(d - first, other + first, -(AT(o->lower, o->order[i], j) = other[j] / pivot), pivot_row + first);
            other[j] = 0;
        }
    }
    return true;
}

static bool try_steps(opening *o, arena *a, const invariant_model *m, idx steps)
{
    idx n = m->n, p = m->p, d = m->d, cells = steps * p;
    *o = (opening){m, steps, cells - d, take_matrix(a, cells, d), take_matrix(a, cells, d)};
    o->order = arena_take(a, cells, sizeof(idx));
    o->work = take_guarded(a, WORK_ROWS, n + most(p, o->surplus)), o->adjoints = take_guarded(a, steps, n + p);
    o->solution = take_doubles(a, padded(cells)), o->right_side = take_doubles(a, padded(cells));
    o->zeros = take_doubles(a, padded(cells));
    if (a->failed) return false;
    double *sizes = o->solution;
    EACH (output, p) {
        clear_rows(1, n + p, o->work);
        AT(o->work, 0, n + output) = 1;
        EACH (t, steps) {
            double *seen = row(o->work, 1 - t % 2);
            idx cell = o->order[t * p + output] = t * p + output;
            striped_apply(&m->map_t, 1, one_row(seen), from(o->work, t % 2, 0));
            EACH (j, p) seen[n + j] = 0;
            EACH (j, d) sizes[j] = larger(sizes[j], fabs(AT(o->upper, cell, j) = seen[m->flats[j]]));
        }
    }
    return factor_rows(o, d, sizes);
}

/* solution = O⁻¹ right_side */
static void solve_rows(const opening *o)
{
    idx d = o->model->d;
    double *x = o->solution;
    EACH (j, d) x[j] = o->right_side[o->order[j]] - dot(j, row(o->lower, o->order[j]), x);
    for (idx j = d - 1; j >= 0; j--) {
        const double *own = row(o->upper, o->order[j]) + j;
        x[j] = (x[j] - dot(d - j - 1, own + 1, x + j + 1)) / own[0];
    }
}

/* solution = O'⁻¹ right_side */
static void solve_columns(const opening *o)
{
    idx d = o->model->d;
    double *x = o->right_side;
    EACH (j, d) {
        idx first = j - j % LANES;
        double own = x[j] / AT(o->upper, o->order[j], j);
        add_scaled(d - first, x + first, -own, row(o->upper, o->order[j]) + first);
        x[j] = own;
    }
    for (idx j = d - 1; j >= 0; j--) add_scaled(j, x, -(o->solution[o->order[j]] = x[j]), row(o->lower, o->order[j]));
}

void add_forcing(const opening *o, forcing f, idx t, double *joint)
{
    const invariant_model *m = o->model;
    if (f.source)
        add_known_terms(f.source, t, m->n, joint, 1, &f.source->model->state_offset, &f.source->model->state_input);
    if (!f.adjoints.at) return;
    striped_apply(&m->noise, 1, from(o->work, NOISE, 0), from(f.adjoints, t, 0));
    add_scaled(m->n + m->p, joint, 1, row(o->work, NOISE));
}

/* Given the pivot cells alone. `joint` (n + s) ends as x[τ], and then the surplus cells' predictions less those cells.
 */
static void pivots_forward(const opening *o, double *joint, const double *cells, forcing f, mat states)
{
    const invariant_model *m = o->model;
    idx n = m->n, p = m->p;
    EACH (pass, m->d ? 2 : 0) {
        const double *now = joint;
        EACH (t, o->steps) {
            double *next = row(o->work, t % 2);
            if (pass && states.at) copy_rows(1, n, from(states, t, 0), one_row(now));
            striped_apply(&m->map, 1, one_row(next), one_row(now));
            add_forcing(o, f, t, next);
            EACH (j, p) o->right_side[t * p + j] = (cells ? cells[t * p + j] : 0) - next[n + j];
            now = next;
        }
        if (pass) copy_exactly(n, joint, now);
        else solve_rows(o);
        EACH (j, pass ? 0 : m->d) joint[m->flats[j]] += o->solution[j];
    }
    EACH (j, o->surplus) joint[n + j] = -o->right_side[o->order[m->d + j]];
}

/* `rho` (n + s) is the gradient in x[τ] and in the surplus cells, and ends as that in x[0]. */
static void pivots_backward(const opening *o, double *rho, mat adjoints)
{
    const invariant_model *m = o->model;
    idx n = m->n, p = m->p, d = m->d;
    double *earliest = row(o->work, 0);
    EACH (i, d + o->surplus) o->solution[o->order[i]] = i < d ? 0 : rho[n + i - d];
    EACH (pass, d ? 2 : 0) {
        copy_exactly(n, row(adjoints, o->steps - 1), rho);
        for (idx t = o->steps - 1; t >= 0; t--) {
            EACH (j, p) AT(adjoints, t, n + j) = o->solution[t * p + j];
            striped_apply(&m->map_t, 1, one_row(t ? row(adjoints, t - 1) : earliest), from(adjoints, t, 0));
        }
        EACH (j, d) o->right_side[j] = -earliest[m->flats[j]], earliest[m->flats[j]] = 0;
        if (pass) copy_exactly(n, rho, earliest);
        else solve_columns(o);
    }
}

/* out (n + s) = the covariance of x[τ] and the surplus cells, given the pivot cells, times the row ADJOINT */
static void apply_joint_cov(const opening *o, double *out)
{
    const invariant_model *m = o->model;
    double *r = row(o->work, ADJOINT);
    pivots_backward(o, r, o->adjoints);
    EACH (i, m->n) r[i] = m->is_flat[i] ? 0 : r[i];
    apply_prior_cov(m, out, r);
    pivots_forward(o, out, NULL, (forcing){NULL, o->adjoints}, NOTHING);
}

bool finish_root(idx n, idx p, mat roots, idx j)
{
    double *own = row(roots, j), whole = own[n + j];
    EACH (k, j) add_scaled(n + p, own, -AT(roots, k, n + j), row(roots, k)), own[n + k] = 0;
    if (!(own[n + j] > larger(1e-100, LEAST_PIVOT * whole) && own[n + j] < 1e100)) return false;
    scale_row(n + p, own, 1 / sqrt(own[n + j]), own);
    return true;
}

bool flat_opening_open(opening *o, arena *a, const invariant_model *m)
{
    idx n = m->n, steps = (m->d + m->p - 1) / m->p;
    for (; !try_steps(o, a, m, steps); steps = least(2 * steps, m->d))
        if (steps == m->d || a->failed) return false;
    idx s = o->surplus;
    o->roots = take_guarded(a, 2 * s, n + s);
    EACH (twin, a->failed ? 0 : 2)
        EACH (j, s) {
            clear_rows(1, n + s, from(o->work, ADJOINT, 0));
            AT(o->work, ADJOINT, n + j) = scale_of(twin) * scale_of(twin);
            apply_joint_cov(o, row(o->roots, twin * s + j));
            if (!finish_root(n, s, from(o->roots, twin * s, 0), j)) return false;
            double deviation = AT(o->roots, j, n + j);
            if (!twin) o->deviance += 2 * log(deviation);
            else if (!(fabs(AT(o->roots, s + j, n + j) / (TWIN_SCALE * deviation) - 1) < MOST_DRIFT)) return false;
        }
    return !a->failed;
}

void opening_forward(const opening *o, double *x, const double *cells, forcing f, double *white, mat states)
{
    idx n = o->model->n;
    double *joint = row(o->work, JOINT);
    copy_exactly(n, joint, x);
    pivots_forward(o, joint, cells, f, states);
    take_cells(n, o->surplus, o->roots, joint, o->zeros, white);
    copy_exactly(n, x, joint);
}

void opening_backward(const opening *o, double *r, const double *white, mat adjoints)
{
    idx n = o->model->n;
    double *rho = row(o->work, ADJOINT);
    copy_exactly(n, rho, r);
    take_cells_back(n, o->surplus, o->roots, rho, white);
    pivots_backward(o, rho, adjoints);
    copy_exactly(n, r, rho);
}

void apply_opening_cov(const opening *o, double *x, idx twin)
{
    idx n = o->model->n, s = o->surplus;
    double *joint = row(o->work, JOINT);
    clear_rows(1, n + s, from(o->work, ADJOINT, 0));
    EACH (i, n) AT(o->work, ADJOINT, i) = scale_of(twin) * scale_of(twin) * x[i];
    apply_joint_cov(o, joint);
    EACH (j, s) add_scaled(n, joint, -dot(n, row(o->roots, twin * s + j), x), row(o->roots, twin * s + j));
    copy_exactly(n, x, joint);
}
