/* From the hypotheses' Gaussians to a step's estimates. */
#include "kinds/switching/switching.h"

/* Put the target's Gaussian into `noise`, and return the number of its sources. */
static idx map_to_target(switching *w, idx j, mat state, const double *y)
{
    idx n = w->workspace.n, p = w->workspace.p;
    if (w->job->target == KA_STATE) {
        copy_rows(1 + n, n, w->noise, state);
        return n;
    }
    idx sources = regime_explain(&w->workspace, &w->regimes[j], w->signal, w->noise, state, y);
    if (w->job->target == KA_SIGNAL) {
        copy_rows(1 + n, p, w->noise, w->signal);
        return n;
    }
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

void report_regimes(switching *w, idx t, const mat *states, const double *weights, const double *regimes,
                    const double *y)
{
    const ka_regime_job *job = w->job;
    idx K = w->count, q = job->target == KA_STATE ? w->workspace.n : w->workspace.p, at = t - w->first, heaviest = 0;
    bool spreads = job->cov || job->var;
    if (!job->mean) return;
    clear_rows(q, q, w->cov);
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
}
