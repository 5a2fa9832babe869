/* The two halves of a Kalman step, with no watch, for filters whose coefficients or state change between them. */
#ifndef KA_PLAIN_FILTER_H
#define KA_PLAIN_FILTER_H

#include "base/density.h"
#include "linalg/matrix.h"

/* A Gaussian is 1 + n rows: its mean, then its covariance. */
INLINE mat cov_of(mat gaussian) { return from(gaussian, 1, 0); }

/* out = (A a + intercept, A P A' + Q), from A' and the Gaussian of the noise. `out` may be `in`. `work` has 1 + n rows.
 */
INLINE void predict_gaussian(idx n, mat out, mat in, mat transition_t, mat noise, mat work)
{
    MULTIPLY(.rows = 1, .cols = n, .depth = n, .out = work, .start = noise, .left = plain(in), .right = transition_t);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = cov_of(work), .left = symmetric(cov_of(in)),
             .right = transition_t);
    copy_rows(1, n, out, work);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = cov_of(out), .start = cov_of(noise),
             .left = transposed(transition_t), .right = cov_of(work), .lower = true);
    mirror(n, cov_of(out));
}

/* The room that `condition_gaussian` needs. */
INLINE idx condition_room(idx n, idx p) { return (p + 2) * (padded(n) + padded(p)); }

/* Condition on y = C x + v, given C' (n, p) and R, and add the row's deviance to `total`. A cell that the earlier ones
 * determine is skipped; returns false if it contradicts them. */
INLINE bool condition_gaussian(idx n, idx p, mat state, mat observation_t, mat obs_cov, const double *y,
                               deviance *total, double *work)
{
    idx cells = padded(n), width = cells + padded(p);
    mat joint = {work, width}; /* row j is Cov(cell j, (x, y)); then the mean of (x, y), and a gain */
    double *mean = row(joint, p), *gain = row(joint, p + 1);
    MULTIPLY(.rows = p, .cols = n, .depth = n, .out = joint, .left = transposed(observation_t), .right = cov_of(state));
    copy_rows(1, n, one_row(mean), state);
    MULTIPLY(.rows = p, .cols = p, .depth = n, .out = from(joint, 0, cells), .start = obs_cov, .left = plain(joint),
             .right = observation_t);
    MULTIPLY(.rows = 1, .cols = p, .depth = n, .out = one_row(mean + cells), .left = plain(state),
             .right = observation_t);
    bool possible = true;
    EACH (j, p) {
        if (isnan(y[j])) continue;
        double variance = AT(joint, j, cells + j), error = y[j] - mean[cells + j];
        if (RARELY(variance <= 0)) {
            possible &= fabs(error) <= 1e-8 * fabs(y[j]);
            continue;
        }
        double precision = 1 / variance;
        deviance_add(total, variance, error * error * precision);
        scale_row(width, gain, precision, row(joint, j));
        add_scaled(width, mean, error, gain);
        EACH (i, n) add_scaled(n, row(cov_of(state), i), -AT(joint, j, i), gain);
        FOR(idx k = j + 1; k < p; k++)
        {
            double before = AT(joint, k, cells + k);
            add_scaled(width, row(joint, k), -AT(joint, j, cells + k), gain);
            if (RARELY(AT(joint, k, cells + k) <= 1e-13 * before)) AT(joint, k, cells + k) = 0;
        }
    }
    copy_rows(1, n, state, one_row(mean));
    return possible;
}

#endif
