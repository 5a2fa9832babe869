/* Many outputs: a row of p cells says no more about the state than n cells with unit noise.
 *
 * With C and y whitened, |y - C x|² = |y* - C* x|² + rest. Modified Gram-Schmidt with column pivoting finds them; it is
 * as accurate as Householder's method, and its loops run along the p cells. */
#ifndef KA_PROJECTION_H
#define KA_PROJECTION_H

#include "linalg/arena.h"

typedef struct {
    idx n, p, rank;
    bool *seen;       /* (p) the pattern that it was made for */
    double *per_std;  /* (p) 1 / noise deviation, given the earlier cells; 0 where missing */
    mat noise_root;   /* (p, p) upper triangular; NOTHING where R is diagonal */
    mat basis;        /* (n, p) */
    idx *order;       /* (n) the rows of `basis`, in the order of their use */
    mat observation;  /* (n, n) C* */
    double constant;  /* log det 2πR, less the share of the projected cells */
    double *residual; /* (p) work */
    double *squares;  /* (2 n) work */
} projection;

void projection_open(projection *pr, arena *a, idx n, idx p, bool diagonal);
/* Make it for C (p, n), R (p, p) and the gaps of y (p). */
void projection_make(projection *pr, const double *C, const double *R, const double *y);
bool projection_fits(const projection *pr, const double *y);
/* From y (p, padded with zeros), write y* (n), with NaN beyond the rank. Returns the rest of -2 log density. */
double project(const projection *pr, double *out, const double *y);
/* For a diagonal R, turn a slope in y* (n) into one in y (p). `with_residual` adds that of the row last projected. */
void unproject(const projection *pr, double *out, const double *slope, bool with_residual);

#endif
