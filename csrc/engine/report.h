/* From what a recursion found at one step to the results that the job asks for. */
#ifndef KA_REPORT_H
#define KA_REPORT_H

#include "filter/careful/careful.h"
#include "filter/fast/fast.h"

typedef struct {
    const ka_job *job;
    const series *source;
    estimand target;
    /* The target follows from the state's moments. The other targets need the noise's own sources, and so the careful
     * path with no projection. */
    bool from_state;
    double *offset;
    idx readout_series;
    bool *unknown;
    double *mean, *work;
    mat cov, state_cov, spread;
} report;

typedef struct {
    idx size;
    double *mean, *cov, *var;
} result_row;

INLINE result_row result_row_of(const ka_results *out, idx q, idx row)
{
    return (result_row){q, out->mean + row * q, out->cov ? out->cov + row * q * q : NULL,
                        out->var ? out->var + row * q : NULL};
}

/* Make entry j independent of the others. Its covariance with an unknown one is not defined. */
INLINE void set_apart(result_row out, idx j, double mean, double variance)
{
    out.mean[j] = mean;
    if (out.var) out.var[j] = variance;
    if (out.cov)
        EACH (k, out.size) {
            bool unknown = isinf(variance) || isinf(out.cov[k * out.size + k]);
            out.cov[j * out.size + k] = out.cov[k * out.size + j] = k == j ? variance : unknown ? NAN : 0;
        }
}

idx target_size(const ka_job *job);
bool needs_noise_sources(const ka_job *job);
void report_open(report *r, arena *a, const ka_job *job, const series *source);
/* The target at step t. */
const estimand *report_estimand(report *r, idx t);

/* Each writes row `at` of the results, about step t. */

/* From the target's distribution and `r->unknown`. Returns false if it has overflowed. */
bool report_distribution(report *r, idx at, idx t, const gaussian_map *distribution);
/* From the state's mean (n) and covariance (n, n) or NULL. Returns false if that would lose too many digits. */
bool report_state(report *r, idx at, idx t, const double *mean, const double *cov, const fast_path *f);

#endif
