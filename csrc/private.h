/* What the Python package calls beyond kalmanac.h. This header is not installed, and may change. */
#ifndef KA_PRIVATE_H
#define KA_PRIVATE_H

#include "kalmanac.h"

/* A forward recursion other than the Kalman filter. One driver feeds them all, in batches or row by row. */
typedef struct ka_recursion ka_recursion;

typedef enum {
    KA_MINQUE,      /* models: the weights, the components, and then the `truths`. table: optional, a positive
                       definite matrix of which each R is a multiple, and the weights' is 1 times */
    KA_LAG_MOMENTS, /* models: one, for its sizes. table: the basis [C N] and its inverse, or NULL */
    KA_ADAPTIVE,    /* the same, with the filter */
    KA_IMM,         /* models: the regimes. table: the switch matrix, and then the first regime's chances */
    KA_KIM          /* the same */
} ka_method;

typedef struct {
    ka_method method;
    const ka_model *models;
    int64_t count, truths;
    const double *table;
    double forgetting;
    bool late;          /* all regimes observe alike */
    int64_t hidden;     /* of their states, the last so many make the row's noise, and are not reported */
    bool running;       /* each term of the noises' sums has the transition that was estimated at its own row */
    int64_t most_steps; /* that the models' stacks cover */
    ka_gemm *gemm;
    int (*interrupted)(void *);
    void *context;
} ka_plan;

typedef struct {
    ka_data data;
    int64_t series;
    bool restarts;   /* the rows begin a series; otherwise they go on, and a failure undoes them all */
    double *reports; /* optional: a report after each row */
} ka_feed;

/* Over a step h, with τ = rate h no more than `reach`, Φ = I + Σ powers[j] τ^(j+1) and W = Σ spreads[j] τ^(j+1). */
typedef struct {
    int64_t states, terms;
    const double *powers, *spreads; /* (terms, n, n) */
    double rate, reach;
} ka_flow;

/* The ways to take a step. */
typedef enum { KA_CAREFUL_PATH, KA_FAST_PATH, KA_LANES_PATH, KA_INCREMENTS_PATH, KA_PATHS } ka_path;

/* Why a series did not go by increments. */
typedef enum {
    KA_NO_REASON,
    KA_ASKED,
    KA_FEW_STATES,
    KA_OTHER_RESULTS,
    KA_VARYING,
    KA_OTHER_PRIOR,
    KA_MANY_OUTPUTS,
    KA_MANY_GAPS,
    KA_UNDETERMINED,
    KA_TOO_LONG,
    KA_DIGITS_AT_RISK,
    KA_REASONS
} ka_reason;

typedef struct {
    int64_t steps[KA_PATHS];    /* forward ones, with any that were taken again */
    int64_t series[KA_REASONS]; /* by their reasons */
    int64_t alarms;             /* how often the fast path gave up */
} ka_tally;

/* What is read of a state's part of the score: its row, its column of the transition, and its part of prior_cov. */
enum { KA_WANTS_ROW = 1, KA_WANTS_COLUMN = 2, KA_WANTS_PRIOR = 4 };

/* The recursion for a KA_SMOOTH with no lag_one and no later data. The balanced one has no careful path: a series that
 * it gives up gets NaN for its log-likelihood. */
typedef enum { KA_ANY_SMOOTHER, KA_RTS, KA_BALANCED } ka_smoother;

/* Why a function could not be used at a point. */
typedef enum { KA_REFUSED, KA_NOT_FINITE, KA_NOT_LINEAR /* while a state is flat */ } ka_blame;

typedef struct {
    /* Write a result for each of `count` points (count, n). It may spoil those, and the inputs (k). Returns how many it
     * wrote before it failed, or -1 to stop the call. NULL if there is no such function. */
    int64_t (*apply)(void *self, int64_t count, double *points, double *inputs, double *out);
    void *self;
} ka_function;

/* The two sides of a step, with q = n or p variables. */
typedef enum { KA_MOVE_SIDE, KA_ROW_SIDE, KA_SIDES } ka_side;

typedef struct {
    ka_function value, jacobian; /* of results (q) and (q, n); with no value, the model's matrix serves */
    const uint8_t *angles;       /* optional: (q) nonzero for those that wrap at ±π */
} ka_map;

/* Of a cell given its signal. Its size is the exposure, the trials, or Student's squared scale. Its shape is the
 * negative binomial's dispersion, or Student's degrees of freedom. */
typedef enum { KA_GAUSSIAN, KA_POISSON, KA_NEGATIVE_BINOMIAL, KA_BINOMIAL, KA_STUDENT } ka_law;

/* The cells of some rows, and the Gaussian ones that stand for them: see input/pseudo.h. */
typedef struct {
    ka_law law;
    int64_t count, outputs; /* of all cells, and of those in a row */
    bool sizes_vary;
    const double *y, *sizes, *shapes;     /* (count), (count or 1) and (p) */
    double *signal, *pull, *cells, *vars; /* (count) */
    double *covs; /* (rows, p, p): only the diagonals are written. For p = 1 it may be `vars`. */
} ka_pseudo;

typedef enum {
    KA_UNPULLED, /* the signal is a guess, so the next step cannot be checked */
    KA_MOVING,
    KA_AT_MODE,
    KA_STUCK,  /* no part of a step rises */
    KA_NO_MODE /* the signal runs off to infinity; the series' cells become gaps */
} ka_progress;

typedef enum {
    KA_BEGIN,           /* from the signal, or where that is NaN from y */
    KA_STEP,            /* towards the smoothed `signals`, as far as the posterior rises */
    KA_CORRECT_LOGLIKE, /* sums (N) = what the log-likelihood has more than that of the Gaussian cells */
    KA_WEIGH            /* sums (draws, N) = the log of each draw's importance weight, but for a constant */
} ka_pseudo_stage;

/* How a ka_pseudo is cut into N series, each with shapes of its own. */
typedef struct {
    int64_t count, draws;
    const int64_t *starts; /* (N + 1) */
    const double *signals; /* (draws or 1, rows, p) */
    double tolerance;      /* the last step of the signal: for Student, in its scale */
    int32_t *progress;     /* (N) */
    double *sums;
} ka_pseudo_series;

/* Functions in place of a model's transition or observation, which must then be zero; or a law for its cells. */
typedef struct {
    ka_map maps[KA_SIDES];
    double reach;  /* of the sigma points, in deviations; 0 to linearise by derivatives */
    double excess; /* the weight, which is not negative, of the mean's shift in the covariance */
    /* Called just before a KA_BAD_FUNCTION, in the same thread, with that function's `self`. */
    void (*blame)(void *self, ka_blame why, const double *point, const double *inputs);
    ka_law law;           /* the model's obs_cov then has the sizes on its diagonal */
    const double *shapes; /* (series or 1, p) */
    int64_t shapes_per_series;
} ka_nonlinear;

/* One side as matrix x + offset + an error with the covariance `cov`: (q, n), (q) and (q, q). */
typedef struct {
    double *matrix, *offset, *cov;
} ka_affine;

typedef void ka_tasks(void *plan, int64_t begin, int64_t end);

/* What a job may have beyond ka_job. They are for KA_LOGLIKE, KA_PREDICT, KA_FILTER and KA_SMOOTH without lag_one.
 * KA_SCORE and KA_SEGMENT may be packed too, but take their series in order. */
typedef struct {
    /* No series is padded. Each has its own rows and `ahead` more steps, which if there are any are all that it
     * reports. Those lie end to end in the results, and in every stack that varies in time. */
    bool packed;
    int64_t ahead;
    const int64_t *order;  /* optional: (series) the order to take them in, so that a tile's are alike in length */
    const ka_flow *flow;   /* optional, if packed: it gives the moves */
    const double *lengths; /* of the move out of each step */
    bool single;           /* the only results for each row are mean and cov or var, and they are floats */
    /* Optional: (n) for a KA_SCORE with no inputs, of which nothing else is read, and the two slots only as their sum.
     */
    const uint8_t *wanted;
    ka_smoother smoother;
    /* Optional, for a job of one series: have threads do the tasks up to `count`, and wait. It gets the job's context.
     */
    void (*share)(void *context, int64_t count, ka_tasks *tasks, void *plan);
    ka_tally *tally; /* optional, for any verb: it is added to */
    /* Optional, for KA_PREDICT from step 0 on, in doubles: predict each step from so many before it. With `origins`
     * (series, origin_count), which rise, the results are (series, origin_count, horizon): the steps from each origin
     * on, given those before it. A negative origin is passed over. */
    int64_t horizon, origin_count;
    const int64_t *origins;
    /* Optional, with none of the above: see kinds/nonlinear/passes.h. Each part of `linearised` is optional too, and
     * has series and time axes. */
    const ka_nonlinear *nonlinear;
    ka_affine linearised[KA_SIDES];
} ka_extras;

typedef enum {
    KA_REGIMES_LOGLIKE,
    KA_REGIMES_PREDICT,
    KA_REGIMES_FILTER,
    KA_REGIMES_SMOOTH, /* this and the next need a feed that restarts */
    KA_REGIMES_VITERBI
} ka_regime_verb;

/* One series under K regimes. NULL means not wanted. The target has q entries. */
typedef struct {
    ka_regime_verb verb;
    ka_target target;               /* not a noise */
    int64_t first;                  /* the first of the feed's rows that KA_REGIMES_PREDICT reports */
    double *loglike, *step_loglike; /* (), (rows) */
    double *mean, *regimes;         /* (rows, q), (rows, K): both or neither */
    double *cov, *var;              /* (rows, q, q), (rows, q) */
    double *parts;                  /* (rows, K, 1 + 2 q) each Gaussian's weight, means and variances */
    int64_t *path;                  /* (rows) */
    /* For EM, all or none. With ζ = (w, v, (x, u) - centre, 1), of z entries, the sums are of E ζζ' in each regime:
     * over its moves, without v, and over its rows, without w. */
    double *sums, *centre;      /* (K, 2, z, z), (n + k) */
    double *switches, *initial; /* (K, K), which must start as zeros, and (K): expected counts */
} ka_regime_job;

/* The factor in the matrices of a chain, unless they are logarithms. */
#define KA_LIFT 0x1p500

/* A Markov chain on G states. The stride is a multiple of 8. */
typedef struct {
    int64_t size, stride;
    const double *forth;    /* (G, stride) the chances of going from each state */
    const double *back;     /* (G + 1, stride) its transpose, and a row for a state that all lead to */
    double *carried, *work; /* (stride) the prediction for the next row; room */
} ka_chain;

/* What a pass does to `rows` (steps, G) and `each` (steps). Those that go backwards read one more step. */
typedef enum {
    KA_CHAIN_FILTER,   /* likelihoods of at most 1 become filtered chances; each = the row's likelihood */
    KA_CHAIN_SMOOTH,   /* those become smoothed */
    KA_CHAIN_DRAW,     /* each goes from uniform numbers to a path drawn by the filtered chances */
    KA_CHAIN_MAXIMISE, /* in logarithms: likelihoods become the worth of the best path to each state */
    KA_CHAIN_RETRACE   /* each = the best path */
} ka_chain_pass;

/* Component k of a mixture has the prior mean of a reference plus Σ shifts[i, k] b[i], for r vectors b. */
typedef struct {
    int64_t count, rank, steps, cells, size; /* K, a multiple of 8; r; T; p, or 0 to keep the weights; q */
    bool predicts;                           /* a row's weights are those before it */
    const double *shifts;                    /* (r, K) */
    const double *white, *effects;           /* (T, p) the reference's standardised errors; (r, T, p) what b adds */
    const double *reach;                     /* (r, T, q) what b adds to the estimate */
    double *log_weights;                     /* (K) updated */
    double *weights;                         /* optional: (T, K) */
    double *mean, *cov, *var;                /* optional: the reference's estimate, which becomes the mixture's */
    double *work;                            /* (r + 2) (K + r) */
} ka_blend;

/* What a search notes of each series. The log-likelihood is NaN, and nothing else is written, if it does not suit. */
enum { KA_ARIMA_LOGLIKE, KA_ARIMA_GAIN, KA_ARIMA_PROMISE, KA_ARIMA_BLUNTNESS, KA_ARIMA_NOTES };

/* A regression with ARIMA errors, to be fitted to each of N series. It has k terms that are learned. */
typedef struct {
    int64_t orders[4], period; /* of ar, ma, seasonal_ar and seasonal_ma */
    const double *fixed;       /* their terms end to end: NaN for those that are learned */
    int64_t lags;
    const double *differences;  /* (lags + 1) the polynomial */
    bool has_constant;          /* in the differenced series */
    int64_t regressors, flats;  /* the first are flat states, and the others parameters */
    const double *weights;      /* (rows, regressors) */
    const int64_t *weight_rows; /* (N) where each series' begin */
    const double *cells;
    const int64_t *starts; /* (N + 1) */
    const double *start;   /* optional: (N, k) the one point to climb from, unless it is NaN */
    bool is_hasty;         /* a few starts will do */
    double tolerance;
    int64_t most_steps;
    double *points, *notes; /* (N, k), (N, KA_ARIMA_NOTES) */
    /* Optional: no search is made, and these are found at the start. Minus the Hessian (N, k, k), in its lower
     * triangle; and how the estimates move (N, k + e, ...) with each coordinate, and with each of the independent
     * standard errors that the e coefficients, the constant and the variance have there. */
    double *curvatures, *rates;
    double *estimates; /* (N, ...) all of the terms, the coefficients, the constant and the variance */
    int (*interrupted)(void *);
    void *context;
} ka_arima_job;

typedef struct {
    ka_core core; /* first, so that what ka_available_core gives is one of these too */

    /* As `run`, where `begin` and `end` count in the extras' order. */
    ka_status (*run_with)(const ka_job *job, const ka_extras *extras, int64_t begin, int64_t end);

    /* NULL if there is no memory. What the plan points to must outlive the recursion. */
    ka_recursion *(*recursion_open)(const ka_plan *plan);
    ka_status (*recursion_take)(ka_recursion *r, const ka_feed *feed);
    int64_t (*recursion_steps)(const ka_recursion *r);
    /* These two write to `out` unless it is NULL, and return the number of doubles. */
    int64_t (*recursion_report)(ka_recursion *r, double *out);
    int64_t (*recursion_save)(ka_recursion *r, double *out);
    ka_status (*recursion_restore)(ka_recursion *r, const double *saved, int64_t size);
    void (*recursion_close)(ka_recursion *r);

    /* See input/flow.h. */
    int64_t (*flow_room)(int64_t n);
    ka_flow (*flow_open)(int64_t n, const double *drift, const double *intensity, double rate, double *room);
    ka_status (*flow_over)(const ka_flow *flow, int64_t n, int64_t count, const double *lengths, double *transitions,
                           double *covs, double *offsets);

    ka_status (*switching_solve)(ka_recursion *r, const ka_feed *feed, const ka_regime_job *job);
    /* Returns the first step that no state allows, or else `steps`. */
    int64_t (*chain_pass)(const ka_chain *chain, ka_chain_pass pass, int64_t steps, double *rows, double *each);
    void (*blend_components)(const ka_blend *blend);

    /* See learning/arma/. */
    double (*arma_stationary_cov)(int64_t n, int64_t parts, const double *ar, const double *shock, double *cov,
                                  double *work);
    ka_status (*fit_arimas)(const ka_arima_job *job, int64_t begin, int64_t end);
    void (*split_season)(int64_t steps, int64_t period, const double *y, double *parts, double *work);

    /* As in ka_core. What `nonlinear` points to, if anything, must outlive them. Such a stream has no lag. */
    ka_stream *(*stream_open_with)(const ka_model *model, const ka_stream_options *options,
                                   const ka_nonlinear *nonlinear);
    ka_bank *(*bank_open_with)(const ka_model *model, const ka_bank_options *options, const ka_nonlinear *nonlinear);

    void (*pseudo_stage)(const ka_pseudo *all, ka_pseudo_stage stage, const ka_pseudo_series *series);
} ka_whole_core;

#endif
