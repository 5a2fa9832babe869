/* Anderson et al.: A, Q and R from the moments of three successive rows, and the filter that uses them as it goes.
 *
 * A row is first changed to (u, w) = [C N]⁻¹ y, so that u = x + noise and w is noise alone. Sums of products would
 * cancel, so they are kept as a triangular factor F of the rows (u[t-2], u[t-1], u[t], w[t]). */
#ifndef KA_ADAPTIVE_H
#define KA_ADAPTIVE_H

#include "learning/adaptive/plain_filter.h"
#include "recursion/recursion.h"

/* How much of the estimates there is. The filter uses them only when Q is definite and R semidefinite. */
enum { UNAVAILABLE, INDEFINITE, SOUND };

typedef struct {
    ka_recursion base;
    idx n, p;
    mat basis, inverse; /* (p, p) the transposes of [C N] and its inverse */
    bool has_basis, filters;

    /* The state. Each of the first two blocks of a row is padded. */
    mat factor;     /* (2 n + p, 2 padded(n) + p) */
    double *recent; /* the last three rows, as a row of the factor */
    double triples;
    idx run, quality; /* run counts the complete rows in succession, up to 3 */
    idx unclipped;    /* the state's covariance is a raw estimate, which may be indefinite */
    mat transition_t; /* (n, n) A' */
    mat process;      /* (1 + n, n) zeros, then Q */
    mat noise;        /* (p, p) the covariance of (u - x, w) */
    mat state;        /* (1 + n, n) */
    mat predicted;    /* (n, n) its covariance before the last row */
    mat squares[2];   /* (p, p) and (n, n): in the running form, the sums that make B_1 and B_2 */

    mat errors; /* (2 n + p, p) */
    mat system, one, two, back, obs_cov;
    double *sizes, *work;
} adaptive;

typedef ka_code adaptive_kernel(ka_recursion *r, const series *s, idx t);
adaptive_kernel *adaptive_fixed(idx states, idx outputs);
/* Set the negative eigenvalues of the state's covariance to zero. */
void adaptive_clip(adaptive *f);

#endif
