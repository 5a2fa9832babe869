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

/* A stack of contiguous entries. A stride of 0 shares an entry. NULL, and any step from `end` on, read as zero. */
typedef struct {
    const double *data;
    int64_t per_series, per_step; /* in doubles */
    int64_t first, end;           /* the steps that it has; not read where per_step is 0 */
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
    int64_t first, steps;                   /* the number of the first row, and how many there are */
    const int64_t *starts;                  /* if given, series i is the rows from starts[i] up to starts[i+1] */
    bool single;                            /* floats, not doubles */
    ka_array inputs;                        /* u */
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
    KA_SIMULATE,
    KA_SEGMENT,
    KA_JOIN,
    KA_SCORE
} ka_verb;
typedef enum { KA_STATE, KA_SIGNAL, KA_OBSERVATION, KA_PROCESS_NOISE, KA_OBS_NOISE } ka_target;
typedef enum { KA_AUTO, KA_FAST, KA_CAREFUL } ka_precision;

/* How much KA_SCORE finds: the gradient in the noise and the offsets; in A and C too; and the states' moments too. */
typedef enum { KA_NOISE_GRADIENT, KA_FULL_GRADIENT, KA_MOMENTS } ka_detail;

/* The doubles that hold all that a filter knows between two steps. docs/storage.md gives their order. */
#define KA_STATE_SIZE(n) (9 + 7 * (n) * (n) + 10 * (n))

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
    double *state;        /* (KA_STATE_SIZE) what KA_SEGMENT and KA_JOIN make */
    /* KA_SCORE sums E ζζ' over steps, where ζ = (ρ, (x, u) - centre, 1) has z = 2 n + p + k + 1 entries, and ρ is the
     * gradient in (b, d). Its (ρ, ρ) block is twice the gradient in the noise's joint covariance. The rows for ρ are
     * given, and for KA_MOMENTS all z. There are two slots, which must start as zeros: all steps but the last, and the
     * last. With `per_step` there is one for each step. */
    double *sums;   /* (slots, n + p or z, z) */
    double *centre; /* (n + k) zero but for KA_MOMENTS */
    double *prior;  /* (1 + n, n) the gradient in the prior's mean and covariance */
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
    int64_t series;      /* how many there are in all */
    bool shared;         /* all have the same gaps and the same matrices, so the same gains */
    const double *start; /* optional: (series, KA_STATE_SIZE) begin there, not at the prior */
    const double *later; /* the segments that follow: for KA_JOIN, and optionally for KA_SMOOTH */
    ka_detail detail;
    bool per_step;
    ka_gemm *gemm;              /* optional: takes the large products */
    int (*interrupted)(void *); /* optional: asked many times a second; nonzero stops the job */
    void *context;
} ka_job;

typedef enum {
    KA_OK,
    KA_NO_MEMORY,
    KA_INTERRUPTED,
    KA_INFINITE_DATA,
    KA_OVERFLOW,
    KA_NO_INFORMATION_FORM,
    KA_BAD_COEFFICIENT, /* one given to a stream is not finite, or is no covariance */
    KA_OUT_OF_STEPS,    /* a stream has used up its model's stacks */
    KA_BAD_STATE,       /* a stored state is not one */
    KA_NO_VARIANCE      /* a method that must divide by a cell's variance found none */
} ka_code;

/* Why an answer may have fewer than six digits. */
typedef enum {
    KA_NO_DOUBT,
    KA_FAINTLY_SEEN,      /* the data see a flat state only by as much as rounding; it is taken for undetermined */
    KA_BARELY_DETERMINED, /* they see it by little more than that */
    KA_TOO_VAGUE,         /* a state's variance dwarfs the noise of a cell that sees it */
    KA_MAGNIFIED,         /* exact cells have magnified the rounding in a state's mean */
    KA_FADED,             /* an exact cell sees a state whose variance has all but vanished */
    KA_UNSTABLE_SEGMENT   /* the end of a segment depends on its start by terms that cancel */
} ka_doubt_kind;

typedef struct {
    ka_doubt_kind kind;
    int64_t series, step, state;
} ka_doubt;

typedef struct {
    ka_code code;
    int64_t series, step; /* where it stopped */
    ka_doubt doubt;       /* the first that the call met; the results are there all the same */
} ka_status;

/* A filter that takes its rows as they come, in constant memory. One thread may use it at a time. */
typedef struct ka_stream ka_stream;

typedef struct {
    int64_t series; /* at least 1 */
    int64_t lag;    /* also estimate the state this many rows back */
    ka_precision precision;
    ka_gemm *gemm; /* optional, as in a job */
    int (*interrupted)(void *);
    void *context;
} ka_stream_options;

/* Some rows for a stream. `first` is 0 in all of its arrays. */
typedef struct {
    ka_data data;
    /* Coefficients that replace the model's for these rows, or NULL. Its `outputs` is the length of the rows, and its
     * transition, process_cov and state_offset lead into their row. */
    const ka_model *coefficients;
    /* Optional: (outputs + 1) a row with k cells is rejected if its squared standardised errors add up to more than
     * gate[k]. */
    const double *gate;
    double *mean, *cov; /* optional: (series, steps, n), (series, steps, n, n) */
    bool *rejected;     /* optional: (series, steps) */
} ka_rows;

/* A series of a stream, as of its last row. The pointers last until the stream next changes. */
typedef struct {
    int64_t steps, rejected;
    double loglike;
    const double *mean, *cov;               /* (n), (n, n) */
    const double *lagged_mean, *lagged_cov; /* once there are more than `lag` rows */
} ka_summary;

/* The core, compiled for one instruction set. */
typedef struct {
    const char *name;
    /* Do the job for the series from `begin` up to `end`. Threads may share a job. */
    ka_status (*run)(const ka_job *job, int64_t begin, int64_t end);

    /* NULL if there is no memory. The model's arrays must outlive the stream. */
    ka_stream *(*stream_open)(const ka_model *model, const ka_stream_options *options);
    /* Any failure leaves the stream as it was. */
    ka_status (*stream_extend)(ka_stream *stream, const ka_rows *rows);
    /* One row (series, p), with its inputs (series, k) or NULL. */
    ka_status (*stream_update)(ka_stream *stream, const double *row, const double *inputs);
    ka_summary (*stream_summary)(const ka_stream *stream, int64_t series);
    /* out (series, KA_STATE_SIZE) = the `start` of a job that goes on after the last row */
    ka_status (*stream_state)(ka_stream *stream, double *out);
    /* Write all of the stream's memory to `out`, unless that is NULL. Returns the number of doubles. */
    int64_t (*stream_save)(ka_stream *stream, double *out);
    /* Into a stream that has just been opened in the same way. After a failure, close it. */
    ka_status (*stream_restore)(ka_stream *stream, const double *saved, int64_t size);
    void (*stream_close)(ka_stream *stream);
} ka_core;

/* The cores that this processor can run, fastest first; NULL after the last. */
const ka_core *ka_available_core(int index);

#ifdef __cplusplus
}
#endif
#endif
