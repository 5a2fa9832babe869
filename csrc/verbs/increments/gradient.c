/* The score's sums, in the entries that are wanted.
 *
 * W[t], which is what the gradient's second moments have beyond the product of their means, moves from step to step as
 * a covariance does, and is zero after the last row. So Σ W[t] = Σ t v[t] v[t]' - (t + 1) u[t] u[t]'. */
#include "verbs/increments/increments.h"

enum { BLOCK = 64 };

typedef struct {
    idx count, *places;
} choice;

static choice choose(increments *x, int kind, idx size)
{
    choice c = {0, arena_take(&x->of_series, size, sizeof(idx))};
    EACH (i, c.places ? size : 0)
        if (i >= x->model.n || x->extras->wanted[i] & kind) c.places[c.count++] = i;
    return c;
}

static void gather(choice c, double *out, double weight, const double *in)
{
    EACH (i, c.count) out[i] = weight * in[c.places[i]];
}

/* Of the products of some entries of ρ with those entries, and with some of the state's. */
typedef struct {
    choice rows, states;
    mat total, left, right;
    idx held;
} products;

static products open_products(arena *a, choice rows, choice states)
{
    idx width = rows.count + states.count;
    return (products){rows, states, take_matrix(a, rows.count, width), take_matrix(a, BLOCK, rows.count),
                      take_matrix(a, BLOCK, width)};
}

static void sum_held(products *s)
{
    MULTIPLY(.rows = s->rows.count, .cols = s->rows.count + s->states.count, .depth = s->held, .out = s->total,
             .start = s->total, .left = transposed(s->left), .right = s->right);
    s->held = 0;
}

static void add_product(products *s, double weight, const double *rho, const double *state)
{
    gather(s->rows, row(s->left, s->held), weight, rho);
    gather(s->rows, row(s->right, s->held), 1, rho);
    gather(s->states, row(s->right, s->held) + s->rows.count, 1, state);
    if (++s->held == BLOCK) sum_held(s);
}

bool score_by_increments(increments *x)
{
    const invariant_model *m = &x->model;
    const columns *c = &x->columns;
    const ka_job *job = x->job;
    idx n = m->n, both = n + m->p, width = both + n + job->model.inputs + 1;
    EACH (k, m->regressor_count)
        if (x->extras->wanted[m->regressors[k]]) return false;
    if (m->p < job->model.outputs) return false;
    products steps = open_products(&x->of_series, choose(x, KA_WANTS_ROW, both), choose(x, KA_WANTS_COLUMN, n));
    products prior = open_products(&x->of_series, choose(x, KA_WANTS_PRIOR, n), (choice){0});
    double *offsets = take_doubles(&x->of_series, padded(both)), *of_mean = take_doubles(&x->of_series, n);
    EACH (i, c->count) {
        if (!(increments_smooth(x, i) <= MOST_ERROR)) return false;
        bool is_first = is_first_impulse(c, i), is_last = i >= c->lasts;
        EACH (t, c->rows) {
            const double *rho = row(x->adjoints, t);
            add_product(&steps, is_first ? (double)t : is_last ? -(double)(t + 1) : 1, rho, row(x->states, t));
            if (prior.rows.count && (is_first || is_last)) add_product(&prior, is_first ? 1 : -1, rho, NULL);
            if (i == 0) add_scaled(both, offsets, 1, rho);
        }
        if (i == 0) copy_exactly(n, of_mean, x->first);
        if (!is_first) add_product(&prior, is_last ? -1 : 1, x->first, NULL);
    }
    sum_held(&steps), sum_held(&prior);
    double *sums = job->out.sums + x->source.index * 2 * both * width,
           *of_prior = job->out.prior + x->source.index * (1 + n) * n;
    EACH (i, steps.rows.count) {
        double *own = sums + steps.rows.places[i] * width;
        EACH (j, steps.rows.count) own[steps.rows.places[j]] = AT(steps.total, i, j);
        EACH (j, steps.states.count) own[both + steps.states.places[j]] = AT(steps.total, i, steps.rows.count + j);
        own[width - 1] = offsets[steps.rows.places[i]];
    }
    copy_exactly(n, of_prior, of_mean);
    EACH (i, prior.rows.count)
        EACH (j, prior.rows.count)
            of_prior[(1 + prior.rows.places[i]) * n + prior.rows.places[j]] = AT(prior.total, i, j) / 2;
    return true;
}
