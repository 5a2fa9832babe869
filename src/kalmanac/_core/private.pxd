# private.h, as Cython sees it.
from libc.stdint cimport int64_t

from .c_api cimport ka_data, ka_gemm, ka_model, ka_status

cdef extern from "private.h" nogil:
    ctypedef struct ka_recursion

    ctypedef enum ka_method:
        KA_MINQUE, KA_LAG_MOMENTS, KA_ADAPTIVE

    ctypedef struct ka_plan:
        ka_method method
        const ka_model *models
        int64_t count, truths
        const double *table
        double forgetting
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

    ctypedef struct ka_whole_core:
        ka_status (*flow_over)(const ka_flow *, int64_t, const double *, double *, double *) noexcept nogil
        ka_recursion *(*recursion_open)(const ka_plan *plan) noexcept nogil
        ka_status (*recursion_take)(ka_recursion *r, const ka_feed *feed) noexcept nogil
        int64_t (*recursion_steps)(const ka_recursion *r) noexcept nogil
        int64_t (*recursion_report)(ka_recursion *r, double *out) noexcept nogil
        int64_t (*recursion_save)(ka_recursion *r, double *out) noexcept nogil
        ka_status (*recursion_restore)(ka_recursion *r, const double *saved, int64_t size) noexcept nogil
        void (*recursion_close)(ka_recursion *r) noexcept nogil
