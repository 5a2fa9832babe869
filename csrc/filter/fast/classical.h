/* The backward passes that are asked for by name, in covariance form: the Rauch-Tung-Striebel smoother, the information
 * filter, and the smoothers that join the forward filter to that or to the filter of the reversed model. They invert
 * matrices, and give up where those are ill conditioned. */
#ifndef KA_FAST_CLASSICAL_H
#define KA_FAST_CLASSICAL_H

#include "filter/fast/fast.h"

typedef enum { RAUCH_TUNG_STRIEBEL, TWO_FILTERS, BALANCED, INFORMATION } classical_method;

typedef struct classical_pass classical_pass;
/* As a backward_kernel. For INFORMATION, `out` gets h, J and the log scale as its mean, cov and loglike. */
typedef idx classical_kernel(classical_pass *c, const window *w, idx begin, idx end, const trace *out);

struct classical_pass {
    fast_path *fast;
    classical_method method;
    classical_kernel *kernel;
    double *work;                      /* see classical_view */
    double condition, worst_condition; /* of the last predicted covariance, and of all so far */
    deviance total;                    /* -2 log scale */
    idx rank;                          /* of `root`; -1 if that is out of date */
    double *factor_work;               /* for an inverse or a root */
    double *unseen; /* for BALANCED: (steps, n + n²) the state's mean and covariance before any data */
};

typedef struct {
    /* Of the step that was last taken. */
    mat precision, drop; /* (n, n) P⁻¹ and V - P */
    double *shift;       /* (n) x̂ - a */
    double *variances;   /* (n) the diagonal of P, or of J */
    /* The density of the rows from that step on is exp(log scale + h'x - x'J x / 2). */
    mat information; /* (n, n) J */
    mat vectors;     /* (2, n) h, and a probe z, such that the rounding in J is about ε z z' */
    /* Room. */
    mat root, root_t; /* (rank, n) U, where U'U is the covariance of x⁺ given x and the row; and U' */
    mat first, second, third, identity, moved;
    double *pivots;
    /* The reversed filter's, of the step that was last taken: as `precision`, `drop` and `shift`, but from the moments
     * before any data. */
    mat unseen_precision, unseen_drop;
    double *unseen_shift, *unseen_mean;
} classical_view;

INLINE idx classical_work_size(idx n) { return (11 * padded(n) + 9) * padded(n); }

INLINE classical_view classical_view_of(double *at, idx n)
{
    const idx wide = padded(n), square = wide * wide;
    double *rows = at + 11 * square;
#define SQUARE(i)                                                                                                      \
    {                                                                                                                  \
        at + i *square, wide                                                                                           \
    }
    return (classical_view){SQUARE(0),
                            SQUARE(1),
                            rows,
                            rows + wide,
                            SQUARE(2),
                            {rows + 2 * wide, wide},
                            SQUARE(3),
                            SQUARE(4),
                            SQUARE(5),
                            SQUARE(6),
                            SQUARE(7),
                            SQUARE(8),
                            {rows + 4 * wide, wide},
                            rows + 6 * wide,
                            SQUARE(9),
                            SQUARE(10),
                            rows + 7 * wide,
                            rows + 8 * wide};
#undef SQUARE
}

void classical_open(classical_pass *c, arena *a, fast_path *f, classical_method method);
/* Start from a series' end. */
void classical_turn_back(classical_pass *c);
/* Put r and N for the step that was last taken in the fast path's view, as the default smoother would have left them.
 * Returns how many times the rounding that they have. */
double classical_hand_over(const classical_pass *c);
/* Fill `unseen` for the window's steps, and the one after if that is before `steps`. The first step's must be there. */
void classical_move_unseen(classical_pass *c, const window *w, idx steps);
/* Find `root` and `root_t` from the view's `next`. */
void classical_find_root(classical_pass *c, const double *scale);

classical_kernel *fixed_classical(idx n, idx p), general_classical;

#endif
