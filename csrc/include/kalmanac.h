/* kalmanac's C core: linear Gaussian state-space models.
 *
 *     x[t+1] = A x[t] + B u[t] + b + w      Cov w = Q,  Cov v = R,  Cov(w, v) = S
 *     y[t]   = C x[t] + D u[t] + d + v      n states, p outputs, k inputs
 *
 * Matrices are row-major doubles. The core trusts its caller for shapes and for valid covariances, keeps no global
 * state, and never writes to an input. */
#ifndef KALMANAC_H
#define KALMANAC_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A stack of contiguous entries. A stride of 0 shares an entry. NULL, and any step from `steps` on, read as zero. */
typedef struct {
    const double *data;
    int64_t per_series, per_step; /* in doubles */
    int64_t steps;                /* not read where per_step is 0 */
} ka_array;

typedef struct {
    int64_t states, outputs, inputs;
    ka_array transition, observation, process_cov, obs_cov, cross_cov; /* A, C, Q, R, S */
    ka_array state_offset, obs_offset, state_input, obs_input;         /* b, d, B, D */
    ka_array prior_mean, prior_cov;                                    /* zero for flat states */
    ka_array prior_flat; /* (n) s > 0 gives a state the variance s² kappa, with kappa tending to infinity */
    bool exact;          /* some R is singular */
    bool independent;    /* every R is diagonal, and there is no S */
} ka_model;

/* Observations. NaN is missing, and so is every row after a series' end. */
typedef struct {
    const char *cells;
    int64_t per_series, per_step, per_cell; /* in bytes */
    int64_t steps;
    const int64_t *starts; /* if given, series i is the rows from starts[i] up to starts[i+1] */
    bool single;           /* floats, not doubles */
    ka_array inputs;       /* u */
} ka_data;

typedef enum {
    KA_LOGLIKE,
    KA_PREDICT,
    KA_FILTER,
    KA_SMOOTH,
    KA_TWO_FILTER,
    KA_FIXED_LAG,
    KA_FIXED_POINT,
    KA_BACKWARD,
    KA_SAMPLE,
    KA_SIMULATE
} ka_verb;
typedef enum { KA_STATE, KA_SIGNAL, KA_OBSERVATION, KA_PROCESS_NOISE, KA_OBS_NOISE } ka_target;
typedef enum { KA_AUTO, KA_FAST, KA_CAREFUL } ka_precision;

/* Contiguous results, series first. NULL means not wanted. The target has q entries, and rows = steps - first. */
typedef struct {
    double *loglike;      /* () */
    double *step_loglike; /* (steps); KA_BACKWARD puts its log scale here */
    double *white;        /* (steps, p) standardised innovations */
    double *mean;         /* (rows, q) */
    double *cov;          /* (rows, q, q), or else */
    double *var;          /* (rows, q) */
    double *lag_one;      /* (steps - 1, n, n) */
    /* KA_SAMPLE and KA_SIMULATE find standard normal numbers in these, and leave their draws in the first two. */
    double *paths;        /* (draws, steps, n) */
    double *observations; /* (draws, steps, p) */
    double *seeds;        /* (draws, 2 n) */
} ka_results;

/* Fortran's dgemm. */
typedef void ka_gemm(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *, double *,
                     double *, int *);

typedef struct {
    ka_verb verb;
    ka_target target;
    ka_precision precision;
    ka_model model;
    ka_data data;
    ka_results out;
    int64_t first, steps; /* the steps that are reported; KA_FIXED_POINT estimates step `first` */
    int64_t lag, draws;
    ka_gemm *gemm;             /* optional: takes the large products */
    int (*interrupted)(void *); /* optional: asked many times a second; nonzero stops the job */
    void *context;
} ka_job;

typedef enum {
    KA_OK,
    KA_NO_MEMORY,
    KA_INTERRUPTED,
    KA_INFINITE_DATA,
    KA_OVERFLOW,
    KA_NO_INFORMATION_FORM
} ka_code;

typedef struct {
    ka_code code;
    int64_t series, step; /* where it stopped */
} ka_status;

/* The core, compiled for one instruction set. */
typedef struct {
    const char *name;
    /* Do the job for the series from `begin` up to `end`. Threads may share a job. */
    ka_status (*run)(const ka_job *job, int64_t begin, int64_t end);
} ka_core;

/* The cores that this processor can run, fastest first; NULL after the last. */
const ka_core *ka_available_core(int index);

#ifdef __cplusplus
}
#endif
#endif
