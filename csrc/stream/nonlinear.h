/* A nonlinear model's coefficients, which a record gets from the stream's own belief. */
#ifndef KA_STREAM_NONLINEAR_H
#define KA_STREAM_NONLINEAR_H

#include "stream/machine.h"

/* A matrix that comes with the rows stands in for the function. */
INLINE bool needs_linearising(const ka_stream *s, ka_side side, const ka_model *own)
{
    if (!s->lineariser) return false;
    const ka_map *map = s->lineariser->model->maps + side;
    if (side == KA_MOVE_SIDE) return map->value.apply && !(own && own->transition.data);
    return (map->value.apply || map->angles) && !(own && own->observation.data);
}

/* The mean and covariance before the record's row, where the engine stands. NULL after a failure. */
const double *predicted_moments(const ka_stream *s, record r);
/* The move out of the record's row, about the `filtered` moments; with NULL it finds them. */
bool linearise_move(const ka_stream *s, record r, const double *filtered);
/* Before the record gets a new row. */
void remember_row(const ka_stream *s, record r);
/* The row itself, if there is one, before which the engine stands. */
bool linearise_row(const ka_stream *s, record r, bool has_row);

#endif
