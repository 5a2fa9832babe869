#include "filter/increments/opening.h"

/* A pivot's least share of the largest entry in its column. */
#define LEAST_PIVOT 1e-6

/* Gaussian elimination, with the rows in the order of their pivots. */
static bool factor_rows(opening *o, idx d, const double *sizes)
{
    EACH (j, d) {
        idx best = j;
        for (idx i = j + 1; i < d; i++)
            if (fabs(AT(o->upper, o->order[i], j)) > fabs(AT(o->upper, o->order[best], j))) best = i;
        idx own = o->order[best], first = j - j % LANES;
        o->order[best] = o->order[j], o->order[j] = own;
        double *pivot_row = row(o->upper, own), pivot = pivot_row[j];
        if (!(fabs(pivot) > LEAST_PIVOT * sizes[j])) return false;
        o->deviance += 2 * log(fabs(pivot * o->model->flat_scale[o->model->flats[j]]));
        for (idx i = j + 1; i < d; i++) {
            double *other = row(o->upper, o->order[i]);
            if (other[j] == 0) continue;
            add_scaled(d - first, other + first, -(AT(o->lower, o->order[i], j) = other[j] / pivot), pivot_row + first);
            other[j] = 0;
        }
    }
    return true;
}

bool flat_opening_open(opening *o, arena *a, const invariant_model *m)
{
    idx n = m->n, d = m->d;
    *o = (opening){m, take_matrix(a, d, d), take_matrix(a, d, d), arena_take(a, d, sizeof(idx))};
    o->work = take_guarded(a, 4, n + m->p), o->adjoints = take_guarded(a, d, n + m->p);
    o->solution = take_doubles(a, padded(d)), o->right_side = take_doubles(a, padded(d));
    if (a->failed) return false;
    double *sizes = o->solution;
    AT(o->work, 0, n) = 1;
    EACH (t, d) {
        double *seen = row(o->work, 1 - t % 2);
        striped_apply(&m->map_t, 1, one_row(seen), from(o->work, t % 2, 0));
        seen[n] = 0, o->order[t] = t;
        EACH (j, d) sizes[j] = larger(sizes[j], fabs(AT(o->upper, t, j) = seen[m->flats[j]]));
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
    striped_apply(&m->noise, 1, from(o->work, 2, 0), from(f.adjoints, t, 0));
    add_scaled(m->n + m->p, joint, 1, row(o->work, 2));
}

void opening_forward(const opening *o, double *x, const double *cells, forcing f, mat states)
{
    const invariant_model *m = o->model;
    EACH (pass, m->d ? 2 : 0) {
        const double *now = x;
        EACH (t, m->d) {
            double *joint = row(o->work, t % 2);
            if (pass && states.at) copy_rows(1, m->n, from(states, t, 0), one_row(now));
            striped_apply(&m->map, 1, one_row(joint), one_row(now));
            add_forcing(o, f, t, joint);
            o->right_side[t] = (cells ? cells[t] : 0) - joint[m->n];
            now = joint;
        }
        if (pass) copy_exactly(m->n, x, now);
        else solve_rows(o);
        EACH (j, pass ? 0 : m->d) x[m->flats[j]] += o->solution[j];
    }
}

void opening_backward(const opening *o, double *r, mat adjoints)
{
    const invariant_model *m = o->model;
    idx n = m->n, d = m->d;
    double *earliest = row(o->work, 0);
    EACH (pass, d ? 2 : 0) {
        copy_exactly(n, row(adjoints, d - 1), r);
        for (idx t = d - 1; t >= 0; t--) {
            AT(adjoints, t, n) = pass ? o->solution[t] : 0;
            striped_apply(&m->map_t, 1, one_row(t ? row(adjoints, t - 1) : earliest), from(adjoints, t, 0));
        }
        EACH (j, d) o->right_side[j] = -earliest[m->flats[j]], earliest[m->flats[j]] = 0;
        if (pass) copy_exactly(n, r, earliest);
        else solve_columns(o);
    }
}

void apply_opening_cov(const opening *o, double *x)
{
    const invariant_model *m = o->model;
    double *r = row(o->work, 3);
    EACH (i, m->n) r[i] = x[i];
    opening_backward(o, r, o->adjoints);
    EACH (i, m->n) r[i] = m->is_flat[i] ? 0 : r[i];
    apply_prior_cov(m, x, r);
    opening_forward(o, x, NULL, (forcing){NULL, o->adjoints}, NOTHING);
}
