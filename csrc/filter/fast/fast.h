/* The fast path: covariances, with no factor and no inverse of a state covariance.
 *
 * It watches itself. A step that would lose too many digits is not taken, and the caller turns to the careful path. */
#ifndef KA_FAST_H
#define KA_FAST_H

#include "base/density.h"
#include "input/window.h"
#include "linalg/sparse.h"

/* A variance may be this many times smaller than the terms that made it: six digits lost, or nearly all. */
#define WATCHFUL_LIMIT 1e6
#define RECKLESS_LIMIT 1e14
/* A state's floor, as a share of the variance that the noise gives it. */
#define FLOOR_SHARE 1e-3

/* Where a pass leaves its results. Entry 0 is step `begin` of the window; NULL means not wanted. */
typedef struct {
    double *mean, *cov; /* (n), (n, n): predicted or filtered. The backward pass turns predicted into smoothed. */
    bool filtered;
    double *loglike, *white; /* forward: (), (p) */
    bool covariances;        /* backward: smooth the covariances too */
    double *lag_one;         /* backward: (n, n) */
    idx lag_one_count;
    /* With `slots`, each step's predicted covariance is entry slots[i] of `cov`, and frozen steps share one. */
    idx *slots, *slots_used;
    mat rows;  /* score: each step's (ρ, x̂ - centre) */
    idx begin; /* the kernel's own */
} trace;

typedef struct fast_path fast_path;
/* Both take the window's steps from `begin` up to `end`, and return the step at which they gave up, or -1. */
typedef idx forward_kernel(fast_path *f, const window *w, idx begin, idx end, deviance *total, const trace *out);
typedef idx backward_kernel(fast_path *f, const window *w, idx begin, idx end, const trace *out);

struct fast_path {
    idx n, p;
    double *work; /* see fast_view */
    forward_kernel *forward;
    backward_kernel *backward, *score;
    ka_detail detail;
    double limit;
    ka_gemm *gemm;
    bool independent, has_floor, is_sparse;
    double *cell_noise; /* (p) of a constant model: what noise leaves of each cell's variance, given the others */
    mat noise_work;     /* (p + 1, p) */
    sparse transition, transition_transposed;
    bool frozen;            /* the covariance has converged */
    bool tabled;            /* and the workspace has its gain and table */
    double frozen_constant; /* log det 2πF */
    bool score_tabled;
    bool gain_known, adjoint_settled; /* backward: what the last step left can serve again */
};

typedef struct {
    /* The state between steps: the first fast_state_size doubles. */
    double *mean;       /* (n) a, predicted */
    double *high, *low; /* (n) the range that the variances have covered */
    double *floor;      /* (n) a variance below this counts as zero; see fast_find_floor */
    mat cov;            /* (n, n) P */
    /* One step. F = Λ D Λ' is the cells' covariance; a missing cell has zero precision and gain. */
    mat spread;                    /* (p, n) C P; for the filtered moments, Λ⁻¹ C P */
    mat cells;                     /* (p, m) Cov(cell, (x⁺, y)) given the earlier cells; see later_columns */
    mat gain;                      /* (p, m) D⁻¹ cells */
    mat scaled, extra;             /* (p, n) */
    double *precision, *error;     /* (p) D⁻¹ and Λ⁻¹ (y - C a) */
    double *joint, *size, *vector; /* (m) */
    mat table;                     /* (m, m) takes (a, y) to (a⁺, error) under a frozen gain */
    mat next, result, scratch;     /* (n, n) */
    /* The backward pass. */
    mat white;       /* (p, n) Λ⁻¹ C */
    double *adjoint; /* (n) r */
    mat curvature;   /* (n, n) N */
    mat closed_loop; /* (n, n) L = A - K C */
    mat later_cov;   /* (n, n) P of the step after */
} fast_view;

INLINE idx fast_state_size(idx n) { return (4 + padded(n)) * padded(n); }

INLINE idx fast_work_size(idx n, idx p)
{
    return fast_state_size(n) + (6 * padded(n) + 4 * p + 1) * padded(n) + (3 * p + n + 5) * padded(n + p);
}

/* At fixed sizes every offset is a constant, so the compiler knows that the parts do not overlap. */
INLINE fast_view fast_view_of(double *at, idx n, idx p)
{
#define ROWS(count, cols) (at += (count) * padded(cols), (mat){at - (count) * padded(cols), padded(cols)})
    fast_view v;
    idx m = n + p, square = padded(n);
    v.mean = ROWS(1, n).at, v.high = ROWS(1, n).at, v.low = ROWS(1, n).at, v.floor = ROWS(1, n).at;
    v.cov = ROWS(square, n);
    v.spread = ROWS(p, n), v.cells = ROWS(p, m), v.gain = ROWS(p, m), v.scaled = ROWS(p, n), v.extra = ROWS(p, n);
    v.precision = ROWS(1, m).at, v.error = ROWS(1, m).at;
    v.joint = ROWS(1, m).at, v.size = ROWS(1, m).at, v.vector = ROWS(1, m).at;
    v.table = ROWS(m, m);
    v.next = ROWS(square, n), v.result = ROWS(square, n), v.scratch = ROWS(square, n);
    v.white = ROWS(p, n), v.adjoint = ROWS(1, n).at;
    v.curvature = ROWS(square, n), v.closed_loop = ROWS(square, n), v.later_cov = ROWS(square, n);
    return v;
}

/* The gradient's workspace, which follows the rest. */
typedef struct {
    double *centre;                   /* (n) */
    mat identity;                     /* (m, m) */
    mat unwhite, weighted, cell_rows; /* (p, m) Λ⁻¹; D⁻¹Λ⁻¹; the cells' rows of Ν */
    mat carry;                        /* (n, m) [I, -K], so that ρ = r carry + error weighted */
    mat table; /* (1 + 2 n + p, 2 n + p) takes (1, r, a, y) to (r⁻, u, x̂ - centre) once all has settled */
    mat pull;  /* (m, n) Ν G P */
    mat curvature_sum, pull_sum, cov_sum; /* (m, m) of Ν, lower triangle; (m, n); (n, n) of V */
} score_view;

INLINE idx score_work_size(idx n, idx p)
{
    return (1 + 3 * n + 2 * p) * padded(n) + (3 * n + 5 * p) * padded(n + p) +
           (1 + 2 * n + p) * padded(2 * n + p + LANES);
}

INLINE score_view score_view_of(double *at, idx n, idx p)
{
    score_view z;
    at += fast_work_size(n, p);
    z.centre = ROWS(1, n).at, z.unwhite = ROWS(p, n + p), z.cell_rows = ROWS(p, n + p), z.pull = ROWS(n + p, n);
    z.curvature_sum = ROWS(n + p, n + p), z.pull_sum = ROWS(n + p, n), z.cov_sum = ROWS(n, n);
    z.table = ROWS(1 + 2 * n + p, 2 * n + p + LANES);
    z.identity = ROWS(n + p, n + p), z.weighted = ROWS(p, n + p), z.carry = ROWS(n, n + p);
    return z;
#undef ROWS
}

INLINE fast_view view(const fast_path *f) { return fast_view_of(f->work, f->n, f->p); }

/* out (cols) = start + Σ high[k] loadings[k]²: the size of the terms in the variances of x loadings. */
INLINE void propagate_rounding(idx n, idx cols, double *out, const double *start, mat loadings, const double *high)
{
    EACH_VECTOR (j, cols) {
        vec size = start ? load(start + j) : splat(0);
        EACH (k, n) size = add_mul(size, load(&AT(loadings, k, j)) * load(&AT(loadings, k, j)), splat(high[k]));
        store(out + j, size);
    }
}

void fast_open(fast_path *f, arena *a, idx n, idx p, const ka_job *job);
/* Look at a new model's transition. */
void fast_analyse(fast_path *f, const window *w);
/* Where the data reveal all of the noise, as in ARMA models, variances tend to zero and only their absolute error
 * matters. Set the floors for such a model, from a root (rank, n + p) of its noise. */
void fast_find_floor(fast_path *f, const window *w, mat noise, idx rank);
/* Finish the analysis of a constant model. */
void fast_find_cell_noise(fast_path *f, const window *w);
/* (n) what the rounding in a covariance of the fast path is relative to; it lasts until the next step. */
const double *rounding_scale(const fast_path *f, mat cov);
/* Start watching afresh from the mean and covariance that are in the view. */
void fast_restart(fast_path *f);
/* Start a backward pass from r = 0, N = 0. */
void fast_turn_back(fast_path *f);

/* Write the gains of step i of the window, whose predicted covariance is `cov`, in the order of lanes.h. */
void fast_write_gains(const fast_path *f, const window *w, idx i, const double *cov, double *out);

/* A step of the gradient's pass whose P, gain and precision are in the view, for several rows of means and of r. All
 * but the first are deviations: they have no offsets, and `gaps` for their data. */
void fast_score_given_gain(fast_path *f, const window *w, idx i, idx count, mat means, mat adjoints, const double *gaps,
                           mat out);

/* The two halves of a settled run of the gradient's pass that are not a recursion: `out` (count, 2 n + p) gets what the
 * means and the data give it, and then what r does. */
void start_settled_run(fast_path *f, const window *w, idx first, idx count, const double *means, mat out);
void finish_settled_run(const fast_path *f, idx count, mat out);

/* The kernels for a shape: NULL where none has these sizes compiled in. */
forward_kernel *fixed_forward(idx n, idx p), general_forward;
backward_kernel *fixed_backward(idx n, idx p), general_backward;
backward_kernel *fixed_score(idx n, idx p), general_score;

#endif
