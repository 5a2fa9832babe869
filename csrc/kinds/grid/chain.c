/* A hidden Markov chain on finitely many states: Turin's algorithm 7.1 and his (7.3.6) to (7.3.8). */
#include "kinds/grid/chain.h"

/* Smaller chances count as zero. Both sides of a product are lifted, so that none is subnormal, which is slow. */
#define LEAST_CHANCE 1e-300

/* out = in matrix, for chances of at most one. */
static void propagate(const ka_chain *c, double *out, const double *in, const double *lifted_matrix)
{
    double *lifted = c->work;
    idx first = 0, end = c->size;
    while (first < end && !(in[first] > LEAST_CHANCE)) first++;
    while (first < end && !(in[end - 1] > LEAST_CHANCE)) end--;
    for (idx i = first; i < end; i++) lifted[i] = in[i] > LEAST_CHANCE ? in[i] * KA_LIFT : 0;
    multiply_tiled(&(product){.rows = 1,
                              .cols = c->size,
                              .depth = end - first,
                              .out = one_row(out),
                              .left = plain(one_row(lifted + first)),
                              .right = {(double *)lifted_matrix + first * c->stride, c->stride}});
    EACH_VECTOR (j, c->size) {
        vec sum = load(out + j), least = splat(LEAST_CHANCE * KA_LIFT * KA_LIFT);
        store(out + j, pick(sum > least, sum, splat(0)) * splat(1 / (KA_LIFT * KA_LIFT)));
    }
}

/* row = row factors / their sum, which it returns */
static double reweigh(idx size, double *row, const double *factors)
{
    double sum = dot(size, row, factors), inverse = 1 / sum;
    EACH (i, size) row[i] = row[i] * inverse * factors[i];
    return sum;
}

static idx filter(const ka_chain *c, idx steps, double *rows, double *likelihoods)
{
    EACH (t, steps) {
        double *row = rows + t * c->size;
        likelihoods[t] = reweigh(c->size, row, c->carried);
        if (!(likelihoods[t] > LEAST_CHANCE)) return t;
        propagate(c, c->carried, row, c->forth);
    }
    return steps;
}

/* γ[t] ∝ α[t] P (γ[t+1] / α[t] P), which needs no likelihood. */
static void smooth(const ka_chain *c, idx steps, double *rows)
{
    for (idx t = steps - 1; t >= 0; t--) {
        double *row = rows + t * c->size, *ratio = c->carried, top = 0;
        propagate(c, ratio, row, c->forth);
        EACH (j, c->size) top = larger(top, ratio[j] = ratio[j] > 0 ? row[c->size + j] / ratio[j] : 0);
        scale_row(c->size, ratio, 1 / top, ratio);
        propagate(c, ratio, ratio, c->back);
        reweigh(c->size, row, ratio);
    }
}

static idx maximise(const ka_chain *c, idx steps, double *rows)
{
    EACH (t, steps) {
        double *row = rows + t * c->size, top = -INFINITY;
        EACH (i, c->size) top = larger(top, row[i] += c->carried[i]);
        if (top == -INFINITY) return t;
        EACH_VECTOR (j, c->size) store(c->carried + j, splat(-INFINITY));
        EACH (i, c->size) {
            vec own = splat(row[i] -= top);
            if (row[i] == -INFINITY) continue;
            EACH_VECTOR (j, c->size) {
                vec through = own + load(c->forth + i * c->stride + j), best = load(c->carried + j);
                store(c->carried + j, pick(through > best, through, best));
            }
        }
    }
    return steps;
}

static idx best_source(idx size, const double *row, const double *into)
{
    idx best = 0;
    EACH (i, size) best = row[i] + into[i] > row[best] + into[best] ? i : best;
    return best;
}

static idx drawn_source(idx size, const double *row, const double *into, double uniform)
{
    double left = uniform * dot(size, row, into);
    idx drawn = 0;
    for (idx i = 0; i < size && left >= 0; i++)
        if (row[i] * into[i] > 0) left -= row[i] * into[i], drawn = i;
    return drawn;
}

static void trace(const ka_chain *c, bool draws, idx steps, const double *rows, double *path)
{
    for (idx t = steps - 1; t >= 0; t--) {
        const double *row = rows + t * c->size, *into = c->back + (idx)path[t + 1] * c->stride;
        path[t] = (double)(draws ? drawn_source(c->size, row, into, path[t]) : best_source(c->size, row, into));
    }
}

idx chain_pass(const ka_chain *chain, ka_chain_pass pass, idx steps, double *rows, double *each)
{
    if (pass == KA_CHAIN_FILTER) return filter(chain, steps, rows, each);
    if (pass == KA_CHAIN_MAXIMISE) return maximise(chain, steps, rows);
    if (pass == KA_CHAIN_SMOOTH) smooth(chain, steps, rows);
    else trace(chain, pass == KA_CHAIN_DRAW, steps, rows, each);
    return steps;
}
