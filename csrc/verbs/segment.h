/* Turin's operator of a stretch of data is an engine's state that started from x = δ and never folded. */
#ifndef KA_SEGMENT_H
#define KA_SEGMENT_H

#include "filter/careful/evidence.h"
#include "engine/engine.h"

/* The segment that follows the selected series. */
typedef struct {
    belief belief, work;
    deviance total;
    evidence evidence;
} sequel;

bool sequel_load(sequel *s, engine *e);
/* The distribution of the careful path's present sources, and its flat part, given the sequel's data too. */
void sequel_posterior(sequel *s, engine *e, gaussian_map *out, flat_part *flat);
/* The same for the fast path: set its r and N. */
void sequel_adjoint(sequel *s, engine *e);

#endif
