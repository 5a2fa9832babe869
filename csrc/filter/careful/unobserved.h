/* Which directions of the flat states δ the data have left free. That depends on A, C and the gaps alone, so it is
 * followed apart from the noise, and in residues: no rounding can pass for information. */
#ifndef KA_UNOBSERVED_H
#define KA_UNOBSERVED_H

#include "linalg/arena.h"
#include "linalg/residue.h"

typedef struct {
    /* (d, d) Column j is a free direction with a 1 at j and zeros at the other free states, or else is zero. */
    mat basis;
    /* (d) How many cells saw direction j, but so faintly that the filter could not tell it from rounding. */
    double *missed;
} unobserved;

/* A step without its noise: x⁺ = transition x, and cells = observation x where y is not NaN. */
typedef struct {
    weights transition, observation;
    idx outputs;
    const double *y;
    bool mixed; /* the filter's cells are combinations of these, and not these themselves */
} pattern;

/* How a step moves with the free directions. */
typedef struct {
    mat images; /* (rows, d) the next state, and then the cells */
    idx rows, d;
    idx first, end; /* the rows of the cells that the present equation comes from */
} sighting;

INLINE bool is_free(const unobserved *u, idx j) { return AT(u->basis, j, j) != 0; }

/* From the present state's `images` (n, d). All of the cells are then pending. */
void sight_step(sighting *s, idx n, idx d, const pattern *p, mat images);
/* A pending cell that sees direction j, or -1. */
idx cell_that_sees(const sighting *s, idx j);
/* That cell determines direction j. The others move so that it does not see them. */
void observe_direction(unobserved *u, sighting *s, idx cell, idx j);
/* The pending cells have been taken: count the directions that they still see. */
void count_missed(unobserved *u, const sighting *s);
/* Whether free direction j moves a variable, given how those that were free at its step did, `image` (d). */
bool direction_moves(const unobserved *u, idx d, idx j, const double *image);

#endif
