/* How far each of some candidate rows lies from what each lane's state expects. */
#ifndef KA_DISTANCES_H
#define KA_DISTANCES_H

#include "filter/lanes/model.h"

typedef struct {
    idx count, p;
    const double *rows;
    mat cells;               /* (p, count) the rows' transpose */
    idx *gappy, gappy_count; /* the rows with a missing cell */
    vec *y, *errors;
} candidates;

/* Returns the first row with an infinite cell, or -1. */
idx candidates_open(candidates *c, arena *a, const double *rows, idx count, idx p);
/* Write each lane's distances (count), unless its address is NULL. Returns the lanes that kept their digits. */
int lane_distances(const candidates *c, const lane_model *m, lane_moments x, const vec *inputs, double limit,
                   double *const *out);

#endif
