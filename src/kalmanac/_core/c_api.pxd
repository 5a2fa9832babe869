# kalmanac.h, as Cython sees it.
from libc.stdint cimport int64_t

cdef extern from "kalmanac.h" nogil:
    int64_t KA_STATE_SIZE(int64_t n)
    ctypedef bint c_bool "bool"

    ctypedef struct ka_array:
        const double *data
        int64_t per_series, per_step, first, end

    ctypedef struct ka_model:
        int64_t states, outputs, inputs
        ka_array transition, observation, process_cov, obs_cov, cross_cov
        ka_array state_offset, obs_offset, state_input, obs_input
        ka_array prior_mean, prior_cov, prior_flat
        bint exact, independent

    ctypedef struct ka_data:
        const char *cells
        int64_t per_series, per_step, per_cell, first, steps
        const int64_t *starts
        bint single
        ka_array inputs

    ctypedef enum ka_verb:
        KA_LOGLIKE, KA_PREDICT, KA_FILTER, KA_SMOOTH, KA_TWO_FILTER, KA_FIXED_LAG, KA_FIXED_POINT, KA_BACKWARD
        KA_SAMPLE, KA_SIMULATE, KA_SEGMENT, KA_JOIN, KA_SCORE
    ctypedef enum ka_detail:
        KA_NOISE_GRADIENT, KA_FULL_GRADIENT, KA_MOMENTS
    ctypedef enum ka_target:
        KA_STATE, KA_SIGNAL, KA_OBSERVATION, KA_PROCESS_NOISE, KA_OBS_NOISE
    ctypedef enum ka_precision:
        KA_AUTO, KA_FAST, KA_CAREFUL

    ctypedef struct ka_results:
        double *loglike
        double *step_loglike
        double *white
        double *mean
        double *cov
        double *var
        double *lag_one
        double *paths
        double *observations
        double *seeds
        double *state
        double *sums
        double *centre
        double *prior

    ctypedef void ka_gemm()

    ctypedef struct ka_job:
        ka_verb verb
        ka_target target
        ka_precision precision
        ka_model model
        ka_data data
        ka_results out
        int64_t first, steps, lag, draws, series
        bint shared
        const double *start
        const double *later
        ka_detail detail
        bint per_step
        ka_gemm *gemm
        int (*interrupted)(void *) noexcept nogil
        void *context

    ctypedef enum ka_code:
        KA_OK, KA_NO_MEMORY, KA_INTERRUPTED, KA_INFINITE_DATA, KA_OVERFLOW, KA_NO_INFORMATION_FORM
        KA_BAD_COEFFICIENT, KA_OUT_OF_STEPS, KA_BAD_STATE, KA_NO_VARIANCE, KA_FLAT_CLASH, KA_CORRELATED, KA_UNKNOWN_KEY, KA_KNOWN_KEY
        KA_LATE, KA_BAD_FUNCTION, KA_IMPOSSIBLE_CELL

    ctypedef enum ka_doubt_kind:
        KA_NO_DOUBT, KA_FAINTLY_SEEN, KA_BARELY_DETERMINED, KA_TOO_VAGUE, KA_MAGNIFIED, KA_FADED, KA_UNSTABLE_SEGMENT
        KA_LOCKED_OUT

    ctypedef struct ka_doubt:
        ka_doubt_kind kind
        int64_t series, step, state

    ctypedef struct ka_status:
        ka_code code
        int64_t series, step
        ka_doubt doubt

    ctypedef struct ka_stream

    ctypedef struct ka_stream_options:
        int64_t series, lag
        ka_precision precision
        ka_gemm *gemm
        int (*interrupted)(void *) noexcept nogil
        void *context

    ctypedef enum ka_action:
        KA_UPDATE, KA_MOVE, KA_CORRECT, KA_SET, KA_ADD

    ctypedef struct ka_rows:
        ka_data data
        const ka_model *coefficients
        const double *gate
        double *mean
        double *cov
        c_bool *rejected
        ka_action action
        int64_t recover
        ka_array set_mean, set_cov

    ctypedef enum ka_reading:
        KA_READ_LOGLIKE, KA_READ_REJECTED, KA_READ_MEAN, KA_READ_COV, KA_READ_INNOVATION, KA_READ_INNOVATION_COV
        KA_READ_GAIN

    ctypedef struct ka_candidates:
        const double *rows
        int64_t count
        const ka_model *coefficients
        double *distances

    ctypedef struct ka_summary:
        int64_t steps, rejected
        double loglike
        const double *mean
        const double *cov
        const double *lagged_mean
        const double *lagged_cov

    ctypedef struct ka_bank

    ctypedef struct ka_bank_options:
        bint continuous
        double drift_rate
        bint drops_late
        int64_t recover
        ka_precision precision
        ka_gemm *gemm
        int (*interrupted)(void *) noexcept nogil
        void *context

    ctypedef struct ka_keys:
        int64_t count
        const int64_t *numbers
        const char *text
        const int64_t *starts
        const int64_t *places

    ctypedef struct ka_times:
        const void *data
        int64_t per_event
        double tick

    ctypedef struct ka_events:
        ka_action action
        ka_keys keys
        ka_times times
        const double *rows
        ka_array inputs
        const ka_model *coefficients
        const double *gate
        ka_array set_mean, set_cov, process_var
        double *mean
        double *cov
        double *var
        double *innovation
        double *innovation_cov
        double *loglike
        c_bool *rejected
        c_bool *late

    ctypedef struct ka_holdings:
        int64_t *places
        double *mean
        double *cov
        void *times
        double *state
        int64_t *keys
        const char **texts

    ctypedef struct ka_core:
        const char *name
        ka_status (*run)(const ka_job *job, int64_t begin, int64_t end) noexcept nogil
        ka_stream *(*stream_open)(const ka_model *model, const ka_stream_options *options) noexcept nogil
        ka_status (*stream_extend)(ka_stream *stream, const ka_rows *rows) noexcept nogil
        ka_status (*stream_update)(ka_stream *stream, const double *row, const double *inputs) noexcept nogil
        ka_summary (*stream_summary)(const ka_stream *stream, int64_t series) noexcept nogil
        ka_status (*stream_state)(ka_stream *stream, double *out) noexcept nogil
        int64_t (*stream_save)(ka_stream *stream, double *out) noexcept nogil
        ka_status (*stream_restore)(ka_stream *stream, const double *saved, int64_t size) noexcept nogil
        void (*stream_close)(ka_stream *stream) noexcept nogil
        int64_t (*stream_read)(ka_stream *stream, ka_reading reading, double *out) noexcept nogil
        ka_status (*stream_distances)(ka_stream *stream, const double *inputs, const ka_candidates *candidates) noexcept nogil
        ka_bank *(*bank_open)(const ka_model *model, const ka_bank_options *options) noexcept nogil
        ka_status (*bank_take)(ka_bank *bank, const ka_events *events) noexcept nogil
        int64_t (*bank_size)(const ka_bank *bank) noexcept nogil
        ka_status (*bank_read)(ka_bank *bank, const ka_keys *keys, const ka_holdings *out) noexcept nogil
        ka_status (*bank_distances)(ka_bank *bank, const ka_keys *keys, ka_array inputs, const ka_candidates *candidates) noexcept nogil
        ka_status (*bank_remove)(ka_bank *bank, const ka_keys *keys) noexcept nogil
        int64_t (*bank_find_stale)(ka_bank *bank, ka_times before, int64_t *out) noexcept nogil
        int64_t (*bank_save)(ka_bank *bank, void *out) noexcept nogil
        ka_status (*bank_restore)(ka_bank *bank, const void *saved, int64_t size) noexcept nogil
        void (*bank_close)(ka_bank *bank) noexcept nogil

    const ka_core *ka_available_core(int index)
