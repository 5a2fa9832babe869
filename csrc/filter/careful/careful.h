/* The careful path's step. It keeps factors and changes them by reflections alone.
 *
 * The array has a row for each source and a column for each variable:
 *
 *                next state   cells     mean of source |  δ   z   target
 *     1        [ m A' + b     m C'                     |          m H    ]
 *     δ        [ M A'         M C'                     |  I       M H    ]
 *     z        [ L A'         L C'      μ              |      I   L H    ]
 *     noise    [ root of Ω                             |          ...    ]
 *
 * A reflection leaves a seen cell with one source, whose value the data then fix. More of them make the next state's
 * columns triangular. What remains on the left is the next belief, and on the right the step's link. */
#ifndef KA_CAREFUL_H
#define KA_CAREFUL_H

#include "filter/careful/link.h"
#include "filter/careful/probe.h"
#include "base/density.h"

/* What a step does to the state: (x⁺, cells) = x map_t + intercept + noise. */
typedef struct {
    idx cells;
    mat map_t;      /* (n, n + cells) */
    mat map_t_size; /* as large as the terms that made `map_t` */
    mat noise;      /* (noises, n + cells) a root of Ω */
    idx noises;
    bool banded;             /* the root is triangular, with the cells before the states */
    bool exact;              /* a cell may have no noise of its own */
    const double *intercept; /* (n + cells) */
    const double *y;         /* (cells) */
    const double *y_size;    /* (cells) as large as the terms that made y; read only if exact */
    pattern pattern;
} step_model;

/* What is to be estimated: x readout + offset + the noise of some of the step's variables. */
typedef struct {
    idx size;
    bool of_state;        /* x enters; as itself, if there is no readout */
    mat readout;          /* (n, size) */
    const double *offset; /* (size), or NULL */
    idx noise_from;       /* the first of those variables, or -1 */
} estimand;

typedef struct {
    ka_gemm *gemm;
    double *storage;
    mat array;
    idx sources, link_from, width;
    gaussian_map link; /* its variables are (δ, z) if asked for, then the target */
    gaussian_map fold, folded;
    flat_reach reach; /* of the target */
    mat terms;        /* (d, n + cells) the size of the terms of the rows for δ */
    mat own_terms;    /* (d, cells) the same before any cell was seen; it keeps those sizes from compounding */
    mat schur;        /* (n + cells, 2 (n + cells)) for precise_cholesky */
    sighting sighting;
    probe probe;
    bool *was_zero; /* (cells) the deviation given δ alone */
    double *stds;   /* (cells) each seen cell's deviation given δ and the earlier cells */
    ka_doubt doubt; /* the last step's, with no series or step */
    double *sizes, *equation, *equation_sizes, *work;
} careful_path;

void careful_open(careful_path *c, arena *a, idx n, idx most_cells, idx outputs, idx most_flat, idx target,
                  ka_gemm *gemm);

/* Lay the array out. The link then gives the target from this step's own sources, before its data. */
void careful_begin(careful_path *c, belief *b, const step_model *s, const estimand *target, bool linked);

/* Condition on the cells, and move the belief on. With no `total` it is a replay, which leaves the flat part alone.
 * `white` (cells), if given, gets the standardised innovations. */
void careful_finish(careful_path *c, belief *b, const step_model *s, deviance *total, double *white);

/* Instead: write the gains (cells, n + cells) and precisions (cells) of fast.h, given δ. */
void careful_gains(careful_path *c, belief *b, const step_model *s, mat gain, double *precision);

/* Once the flat states are all firmly determined they are ordinary sources: merge them into z, in the belief and the
 * link. */
void careful_fold(careful_path *c, belief *b);

/* root (n + p, n + p) of a stage's noise; returns its rank. */
idx factor_noise_jointly(careful_path *c, idx n, idx p, mat root, mat noise, bool banded);

#endif
