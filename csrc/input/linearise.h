/* A function of the state as the affine map that a step needs, about a Gaussian belief.
 *
 * The extended filter takes the function's tangent at the mean. The unscented one regresses it on the state over the
 * sigma points, and adds the regression's error to the noise. Either way the step itself is the linear one. */
#ifndef KA_LINEARISE_H
#define KA_LINEARISE_H

#include "linalg/arena.h"
#include "private.h"

typedef struct {
    const ka_nonlinear *model;
    idx n, k, sizes[KA_SIDES];
    ka_affine found[KA_SIDES]; /* the last of each side. Its `cov` is zero but for sigma points. */
    bool repeats;              /* the next belief is the last one, so `found` serves again */
    bool skips_gaps;           /* a row with no cell need not be linearised */
    double *moments, *earlier; /* (n + n n) and (p, n), for the caller */
    double *pseudo;            /* (6 p) likewise, where the cells have a law */
    idx first_series;          /* of the shapes */

    /* Of the call. */
    const ka_map *map;
    idx q;
    const double *mean, *inputs, *seen;
    ka_code code;

    double *origin;          /* (n + n n) a standard normal belief */
    double *stds, *steps;    /* (n) */
    mat shifts;              /* (2 n, n) of the points about the mean, in pairs */
    mat changes;             /* (2 n, q) what those add to `value` */
    mat slopes, secants;     /* (n, q) */
    double *value, *terms;   /* (q) at the mean, and the size of the terms that made it */
    double *points, *handed; /* (2 n + 1, n), and a copy with the inputs for the function to spoil */
    double *results, *spare; /* (2 n + 1, q), (q) */
} lineariser;

/* Look at the arena for a failure. */
lineariser *lineariser_open(arena *a, const ka_nonlinear *functions, const ka_model *model);

/* Fill `found[side]`. Where `seen` (q) is given, a variable that it has as NaN may come out as NaN. A belief that is
 * not finite is partly flat. */
ka_code linearise(lineariser *l, ka_side side, const double *mean, const double *cov, const double *inputs,
                  const double *seen);
/* The whole turns that bring variable i, if it is an angle, nearest to `seen`, under this `matrix` and `offset`. */
double turns_towards(const lineariser *l, ka_side side, idx i, double seen, const double *matrix, double offset,
                     const double *mean);
/* out (q) += the function at a point */
ka_code add_function(lineariser *l, ka_side side, const double *point, const double *inputs, double *out);

#endif
