/* From the hypotheses' Gaussians to a step's estimates. */
#include "kinds/switching/flat.h"
#include "kinds/switching/switching.h"

/* Put the target's Gaussian into `noise`, and return the number of its sources. */
static idx map_to_target(switching *w, idx j, mat state, const double *y)
{
    workspace *b = &w->workspace;
    const regime *g = &w->regimes[j];
    idx n = b->n, p = b->p, shown = n - w->base.plan.hidden;
    if (w->job->target == KA_STATE) {
        mark_unknown(b, w->unknown, n, shown, state, g->observe_t.made);
        copy_rows(1 + n, n, w->noise, state);
        return n;
    }
    mark_unknown(b, w->unknown, n, p, state, from(g->observe_t.made, 0, n));
    if (w->job->target == KA_SIGNAL) {
        regime_signal(b, g, w->noise, shown, state);
        return n;
    }
    idx sources = regime_explain(b, g, w->signal, w->noise, state, y);
    EACH (i, 1 + n) add_scaled(p, row(w->noise, i), 1, row(w->signal, i));
    EACH (cell, p)
        if (y && !isnan(y[cell]))
            EACH (i, 1 + sources) AT(w->noise, i, cell) = i ? 0 : y[cell];
    return sources;
}

/* cov += weight rows' rows; this spoils the rows. */
static void add_squares(idx count, idx q, mat cov, double weight, mat rows)
{
    double share = sqrt(weight);
    EACH (i, count) scale_row(q, row(rows, i), share, row(rows, i));
    MULTIPLY(.rows = q, .cols = q, .depth = count, .out = cov, .start = cov, .left = transposed(rows), .right = rows);
}

static void report_unknown(const ka_regime_job *job, idx at, idx count, idx q, idx i)
{
    job->mean[at * q + i] = NAN;
    if (job->var) job->var[at * q + i] = INFINITY;
    EACH (k, job->cov ? q : 0)
        job->cov[(at * q + i) * q + k] = job->cov[(at * q + k) * q + i] = k == i ? INFINITY : NAN;
    EACH (j, job->parts ? count : 0) job->parts[(at * count + j) * (1 + 2 * q) + 1 + q + i] = INFINITY;
}

void report_regimes(switching *w, idx t, const mat *states, const double *weights, const double *regimes,
                    const double *y)
{
    const ka_regime_job *job = w->job;
    idx K = w->count, at = t - w->first, heaviest = 0;
    idx q = job->target == KA_STATE ? w->workspace.n - w->base.plan.hidden : w->workspace.p;
    bool spreads = job->cov || job->var;
    if (!job->mean) return;
    clear_rows(q, q, w->cov);
    EACH (i, q) w->unknown[i] = 0;
    EACH (j, K) {
        heaviest = weights[j] > weights[heaviest] ? j : heaviest;
        idx sources = weights[j] > 0 ? map_to_target(w, j, states[j], y) : 0;
        if (!sources) clear_rows(1, q, w->noise);
        copy_rows(1, q, from(w->part_means, j, 0), w->noise);
        if (job->parts) {
            double *part = job->parts + (at * K + j) * (1 + 2 * q);
            column_squares(sources, q, w->workspace.work, sources_of(w->noise));
            part[0] = weights[j], copy_exactly(q, part + 1, w->noise.at),
            copy_exactly(q, part + 1 + q, w->workspace.work);
        }
        if (spreads) add_squares(sources, q, w->cov, weights[j], sources_of(w->noise));
    }
    double *mean = job->mean + at * q;
    EACH (i, q) {
        double centre = AT(w->part_means, heaviest, i), shift = 0;
        EACH (j, K) shift += weights[j] * (AT(w->part_means, j, i) - centre);
        mean[i] = centre + shift;
        EACH (j, K) AT(w->part_means, j, i) -= mean[i];
    }
    if (spreads)
        EACH (j, K) add_squares(1, q, w->cov, weights[j], from(w->part_means, j, 0));
    if (job->cov) pack_symmetric(q, job->cov + at * q * q, w->cov);
    if (job->var)
        EACH (i, q) job->var[at * q + i] = AT(w->cov, i, i);
    copy_exactly(K, job->regimes + at * K, regimes);
    EACH (i, q)
        if (RARELY(w->unknown[i] != 0)) report_unknown(job, at, K, q, i);
}
