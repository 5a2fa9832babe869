# private.h, as Cython sees it.
from libc.stdint cimport int32_t, int64_t

from .c_api cimport (
    ka_bank, ka_bank_options, ka_data, ka_gemm, ka_job, ka_model, ka_status, ka_stream, ka_stream_options, ka_target,
)

cdef extern from "private.h" nogil:
    ctypedef struct ka_recursion

    ctypedef enum ka_method:
        KA_MINQUE, KA_LAG_MOMENTS, KA_ADAPTIVE, KA_IMM, KA_KIM

    ctypedef struct ka_plan:
        ka_method method
        const ka_model *models
        int64_t count, truths
        const double *table
        double forgetting
        bint late
        int64_t hidden
        bint running
        int64_t most_steps
        ka_gemm *gemm
        int (*interrupted)(void *) noexcept nogil
        void *context

    ctypedef struct ka_feed:
        ka_data data
        int64_t series
        bint restarts
        double *reports

    ctypedef struct ka_flow:
        int64_t states, terms
        const double *powers
        const double *spreads
        double rate, reach

    enum:
        KA_PATHS, KA_REASONS

    ctypedef struct ka_tally:
        int64_t steps[KA_PATHS]
        int64_t series[KA_REASONS]
        int64_t alarms

    ctypedef enum ka_smoother:
        KA_ANY_SMOOTHER, KA_RTS, KA_BALANCED

    ctypedef enum ka_blame:
        KA_REFUSED, KA_NOT_FINITE, KA_NOT_LINEAR

    ctypedef struct ka_function:
        int64_t (*apply)(void *, int64_t, double *, double *, double *) noexcept nogil
        void *self

    ctypedef struct ka_map:
        ka_function value, jacobian
        const unsigned char *angles

    ctypedef enum ka_law:
        KA_GAUSSIAN, KA_POISSON, KA_NEGATIVE_BINOMIAL, KA_BINOMIAL, KA_STUDENT

    ctypedef struct ka_pseudo:
        ka_law law
        int64_t count, outputs
        bint sizes_vary
        const double *y
        const double *sizes
        const double *shapes
        double *signal
        double *pull
        double *cells
        double *vars
        double *covs

    enum:
        KA_MOVING, KA_AT_MODE, KA_STUCK, KA_NO_MODE

    ctypedef enum ka_pseudo_stage:
        KA_BEGIN, KA_STEP, KA_CORRECT_LOGLIKE, KA_WEIGH

    ctypedef struct ka_pseudo_series:
        int64_t count, draws
        const int64_t *starts
        const double *signals
        double tolerance
        int32_t *progress
        double *sums

    ctypedef struct ka_nonlinear:
        ka_law law
        const double *shapes
        int64_t shapes_per_series
        ka_map maps[2]
        double reach, excess
        void (*blame)(void *, ka_blame, const double *, const double *) noexcept nogil

    ctypedef struct ka_affine:
        double *matrix
        double *offset
        double *cov

    ctypedef void ka_tasks(void *, int64_t, int64_t) noexcept nogil

    ctypedef struct ka_extras:
        const unsigned char *wanted
        ka_smoother smoother
        void (*share)(void *, int64_t, ka_tasks *, void *) noexcept nogil
        ka_tally *tally
        bint packed
        int64_t ahead
        const int64_t *order
        const ka_flow *flow
        const double *lengths
        bint single
        int64_t horizon, origin_count
        const int64_t *origins
        const ka_nonlinear *nonlinear
        ka_affine linearised[2]

    ctypedef enum ka_regime_verb:
        KA_REGIMES_LOGLIKE, KA_REGIMES_PREDICT, KA_REGIMES_FILTER, KA_REGIMES_SMOOTH, KA_REGIMES_VITERBI

    ctypedef struct ka_regime_job:
        ka_regime_verb verb
        ka_target target
        int64_t first
        double *loglike
        double *step_loglike
        double *mean
        double *regimes
        double *cov
        double *var
        double *parts
        int64_t *path
        double *sums
        double *centre
        double *switches
        double *initial

    const double KA_LIFT

    ctypedef struct ka_chain:
        int64_t size, stride
        const double *forth
        const double *back
        double *carried
        double *work

    ctypedef enum ka_chain_pass:
        KA_CHAIN_FILTER, KA_CHAIN_SMOOTH, KA_CHAIN_DRAW, KA_CHAIN_MAXIMISE, KA_CHAIN_RETRACE

    ctypedef struct ka_blend:
        int64_t count, rank, steps, cells, size
        bint predicts
        const double *shifts
        const double *white
        const double *effects
        const double *reach
        double *log_weights
        double *weights
        double *mean
        double *cov
        double *var
        double *work

    enum:
        KA_ARIMA_NOTES

    ctypedef struct ka_arima_job:
        int64_t orders[4]
        int64_t period, lags, regressors, flats, most_steps
        bint has_constant, is_hasty
        const double *fixed
        const double *differences
        const double *weights
        const int64_t *weight_rows
        const double *cells
        const int64_t *starts
        const double *start
        double tolerance
        double *points
        double *notes
        double *estimates
        double *curvatures
        double *rates
        int (*interrupted)(void *) noexcept nogil
        void *context

    ctypedef struct ka_whole_core:
        void (*pseudo_stage)(const ka_pseudo *, ka_pseudo_stage, const ka_pseudo_series *) noexcept nogil
        ka_stream *(*stream_open_with)(const ka_model *, const ka_stream_options *, const ka_nonlinear *) noexcept nogil
        ka_bank *(*bank_open_with)(const ka_model *, const ka_bank_options *, const ka_nonlinear *) noexcept nogil
        ka_status (*fit_arimas)(const ka_arima_job *, int64_t, int64_t) noexcept nogil
        void (*split_season)(int64_t, int64_t, const double *, double *, double *) noexcept nogil
        ka_status (*switching_solve)(ka_recursion *, const ka_feed *, const ka_regime_job *) noexcept nogil
        int64_t (*chain_pass)(const ka_chain *, ka_chain_pass, int64_t, double *, double *) noexcept nogil
        void (*blend_components)(const ka_blend *) noexcept nogil
        double (*arma_stationary_cov)(int64_t, int64_t, const double *, const double *, double *, double *) noexcept nogil
        ka_status (*run_with)(const ka_job *, const ka_extras *, int64_t, int64_t) noexcept nogil
        int64_t (*flow_room)(int64_t) noexcept nogil
        ka_flow (*flow_open)(int64_t, const double *, const double *, double, double *) noexcept nogil
        ka_status (*flow_over)(const ka_flow *, int64_t, int64_t, const double *, double *, double *, double *) noexcept nogil
        ka_recursion *(*recursion_open)(const ka_plan *plan) noexcept nogil
        ka_status (*recursion_take)(ka_recursion *r, const ka_feed *feed) noexcept nogil
        int64_t (*recursion_steps)(const ka_recursion *r) noexcept nogil
        int64_t (*recursion_report)(ka_recursion *r, double *out) noexcept nogil
        int64_t (*recursion_save)(ka_recursion *r, double *out) noexcept nogil
        ka_status (*recursion_restore)(ka_recursion *r, const double *saved, int64_t size) noexcept nogil
        void (*recursion_close)(ka_recursion *r) noexcept nogil
