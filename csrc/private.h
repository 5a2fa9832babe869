/* What the Python package calls beyond kalmanac.h. This header is not installed, and may change. */
#ifndef KA_PRIVATE_H
#define KA_PRIVATE_H

#include "kalmanac.h"

/* A forward recursion other than the Kalman filter. One driver feeds them all, in batches or row by row. */
typedef struct ka_recursion ka_recursion;

typedef enum {
    KA_MINQUE,      /* models: the weights, the components, and then the `truths`. table: optional, a positive
                       definite matrix of which each R is a multiple */
    KA_LAG_MOMENTS, /* models: one, for its sizes. table: the basis [C N] and its inverse, or NULL */
    KA_ADAPTIVE     /* the same, with the filter */
} ka_method;

typedef struct {
    ka_method method;
    const ka_model *models;
    int64_t count, truths;
    const double *table;
    double forgetting;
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

typedef struct {
    ka_core core; /* first, so that what ka_available_core gives is one of these too */

    /* NULL if there is no memory. What the plan points to must outlive the recursion. */
    ka_recursion *(*recursion_open)(const ka_plan *plan);
    ka_status (*recursion_take)(ka_recursion *r, const ka_feed *feed);
    int64_t (*recursion_steps)(const ka_recursion *r);
    /* These two write to `out` unless it is NULL, and return the number of doubles. */
    int64_t (*recursion_report)(ka_recursion *r, double *out);
    int64_t (*recursion_save)(ka_recursion *r, double *out);
    ka_status (*recursion_restore)(ka_recursion *r, const double *saved, int64_t size);
    void (*recursion_close)(ka_recursion *r);

    /* transitions and covs (count, n, n) = Φ and W */
    ka_status (*flow_over)(const ka_flow *flow, int64_t count, const double *lengths, double *transitions,
                           double *covs);
} ka_whole_core;

#endif
