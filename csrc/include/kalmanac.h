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
    KA_NO_VARIANCE,     /* a method that must divide by a cell's variance found none */
    KA_CORRELATED,      /* a row with a cross_cov was followed by another with no move between them */
    KA_UNKNOWN_KEY,
    KA_KNOWN_KEY, /* a bank was asked to add one that it has */
    KA_LATE,      /* an event's time is before its key's last, or is not finite */
    /* These are of models that only the Python package has. */
    KA_BAD_FUNCTION,
    KA_IMPOSSIBLE_CELL,
    KA_FLAT_CLASH
} ka_code;

/* Why an answer may have fewer than six digits. */
typedef enum {
    KA_NO_DOUBT,
    KA_FAINTLY_SEEN,      /* the data see a flat state only by as much as rounding; it is taken for undetermined */
    KA_BARELY_DETERMINED, /* they see it by little more than that */
    KA_TOO_VAGUE,         /* a state's variance dwarfs the noise of a cell that sees it */
    KA_MAGNIFIED,         /* exact cells have magnified the rounding in a state's mean */
    KA_FADED,             /* an exact cell sees a state whose variance has all but vanished */
    KA_UNSTABLE_SEGMENT,  /* the end of a segment depends on its start by terms that cancel */
    KA_LOCKED_OUT         /* a gate has rejected more rows on end than the model makes credible */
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

typedef enum {
    KA_UPDATE,  /* move and take the row. The first row needs no move, nor does one after a call with no cells. */
    KA_MOVE,    /* always move first */
    KA_CORRECT, /* never do */
    KA_SET,     /* replace the moments, and take no row */
    KA_ADD      /* the same for a bank's new keys */
} ka_action;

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
    /* Of the first row; the rest move. With NULL for its cells there is one step and no row, and any inputs act on the
     * move. NULL inputs stay as they were. */
    ka_action action;
    int64_t recover; /* if positive, a row after so many rejections widens the state's covariance and is taken */
    ka_array set_mean, set_cov; /* for KA_SET */
} ka_rows;

/* What can be read of each series. The last three are of its last row, which had p cells. */
typedef enum {
    KA_READ_LOGLIKE,
    KA_READ_REJECTED,
    KA_READ_MEAN,
    KA_READ_COV,
    KA_READ_INNOVATION,     /* (p) */
    KA_READ_INNOVATION_COV, /* (p, p) */
    KA_READ_GAIN            /* (n, p) */
} ka_reading;

/* Rows that might be seen now. */
typedef struct {
    const double *rows; /* (count, outputs) */
    int64_t count;
    const ka_model *coefficients; /* optional, as in ka_rows */
    double *distances;            /* (series, count) the sums of their squared standardised errors */
} ka_candidates;

/* A series of a stream, as of its last row. The pointers last until the stream next changes. */
typedef struct {
    int64_t steps, rejected;
    double loglike;
    const double *mean, *cov;               /* (n), (n, n) */
    const double *lagged_mean, *lagged_cov; /* once there are more than `lag` rows */
} ka_summary;

/* A filter for each of any number of keys, under one model that is the same for all keys and steps. A call costs its
 * own events, and any failure leaves the bank as it was. In its status `series` is the event. One thread may use it at
 * a time. */
typedef struct ka_bank ka_bank;

typedef struct {
    bool continuous;   /* the transition is a drift, and process_cov and state_offset are for a unit of time */
    double drift_rate; /* optional: a norm of the drift in the best units of the states, which saves work */
    bool drops_late;   /* a late event is marked and left out */
    int64_t recover;   /* as in ka_rows */
    ka_precision precision;
    ka_gemm *gemm; /* optional, as in a job */
    int (*interrupted)(void *);
    void *context;
} ka_bank_options;

/* A bank's keys are all numbers or all text. With neither, they are all that it has, in its own order. */
typedef struct {
    int64_t count;
    const int64_t *numbers; /* (count) */
    const char *text;
    const int64_t *starts; /* (count + 1) where each key lies in the text */
    const int64_t *places; /* (count) instead of either: where they are in its own order */
} ka_keys;

/* Doubles, or whole ticks, which are subtracted before they are rounded. NULL is no times. Once a bank is given
 * doubles, its own become doubles. */
typedef struct {
    const void *data;
    int64_t per_event; /* 1, or 0 for one time */
    double tick;       /* in units of time; 0 for doubles */
} ka_times;

/* In the arrays `per_series` leads from one event to the next. A key may repeat, and its events are taken in order. */
typedef struct {
    ka_action action; /* only KA_UPDATE and KA_ADD take new keys, which the first starts from the prior */
    ka_keys keys;
    ka_times times;
    const double *rows; /* (count, outputs), or NULL for no rows */
    ka_array inputs;
    const ka_model *coefficients; /* these four as in ka_rows */
    const double *gate;
    ka_array set_mean, set_cov;
    ka_array process_var; /* optional: the diagonal of a process_cov that has nothing else */
    /* Optional results, a row for each event. */
    double *mean, *cov, *var, *innovation, *innovation_cov, *loglike;
    bool *rejected, *late;
} ka_events;

/* What a bank holds for some keys. Each is optional. */
typedef struct {
    int64_t *places;    /* (count) in its own order. If these alone are wanted, an unknown key has -1. */
    double *mean, *cov; /* (count, n), (count, n, n) */
    void *times;        /* (count) of their last events, as the bank has them; NaN or INT64_MIN for none */
    double *state;      /* (count, KA_STATE_SIZE), as from stream_state */
    /* The keys themselves: (count) numbers, or the lengths of texts, which last until the bank next changes. */
    int64_t *keys;
    const char **texts;
} ka_holdings;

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
    /* Write it for all series, unless `out` is NULL. Returns the doubles for each, 0 if there is nothing to read yet,
     * and -1 if there is no memory. */
    int64_t (*stream_read)(ka_stream *stream, ka_reading reading, double *out);
    ka_status (*stream_distances)(ka_stream *stream, const double *inputs, const ka_candidates *candidates);

    /* NULL if there is no memory. The model's arrays must outlive the bank. */
    ka_bank *(*bank_open)(const ka_model *model, const ka_bank_options *options);
    ka_status (*bank_take)(ka_bank *bank, const ka_events *events);
    int64_t (*bank_size)(const ka_bank *bank);
    ka_status (*bank_read)(ka_bank *bank, const ka_keys *keys, const ka_holdings *out);
    ka_status (*bank_distances)(ka_bank *bank, const ka_keys *keys, ka_array inputs, const ka_candidates *candidates);
    /* The last key takes the place of each that goes. */
    ka_status (*bank_remove)(ka_bank *bank, const ka_keys *keys);
    /* Write the places of the keys whose last event is before this one time, unless `out` is NULL. Returns their count.
     */
    int64_t (*bank_find_stale)(ka_bank *bank, ka_times before, int64_t *out);
    /* As for a stream, in words of 8 bytes. */
    int64_t (*bank_save)(ka_bank *bank, void *out);
    ka_status (*bank_restore)(ka_bank *bank, const void *saved, int64_t size);
    void (*bank_close)(ka_bank *bank);
} ka_core;

/* The cores that this processor can run, fastest first; NULL after the last. */
const ka_core *ka_available_core(int index);

#ifdef __cplusplus
}
#endif
#endif
