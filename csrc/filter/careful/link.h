/* A Gaussian map: variables = constant + inputs · loadings + standard normal noise · more loadings.
 *
 * A careful step leaves one that gives the step's sources (δ, z), and its target, from the next step's sources.
 * Every smoother is a way to compose them, and none needs an inverse. With no inputs, a link is a distribution. */
#ifndef KA_LINK_H
#define KA_LINK_H

#include "filter/careful/belief.h"

typedef struct {
    mat rows; /* (1 + inputs + noises, width) */
    idx width, inputs, noises;
} gaussian_map;

INLINE mat input_rows(const gaussian_map *g) { return from(g->rows, 1, 0); }
INLINE mat noise_rows(const gaussian_map *g) { return from(g->rows, 1 + g->inputs, 0); }

/* The same map, for `width` of its variables from `first` on. */
INLINE gaussian_map some_of(const gaussian_map *g, idx first, idx width)
{
    return (gaussian_map){from(g->rows, 0, first), width, g->inputs, g->noises};
}

INLINE gaussian_map take_map(arena *a, idx rows, idx width)
{
    return (gaussian_map){take_matrix(a, rows, width), 0, 0, 0};
}

void map_copy(gaussian_map *out, const gaussian_map *g);
/* Feed the first variables of `inner` to `outer` as its inputs. The noises of `inner` come first in the result. */
void map_compose(gaussian_map *out, const gaussian_map *outer, const gaussian_map *inner, ka_gemm *gemm);
/* Keep the first `width` variables, and at most as many noises. `work` has an entry for each noise. */
void map_compress(gaussian_map *g, idx width, double *work);
/* The distribution of the variables where the inputs are the (δ, z) of a belief. Free directions are set to zero. */
void map_settle(gaussian_map *out, const gaussian_map *g, const belief *b);
/* The distribution of (δ, z) itself. */
void map_of_belief(gaussian_map *out, const belief *b);

#endif
