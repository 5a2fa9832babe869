/* Streams of one series that can be lent any series' record: for a bank's hard cases, and for trials. */
#ifndef KA_SOLO_H
#define KA_SOLO_H

#include "stream/lean.h"

typedef struct {
    ka_model model;
    ka_stream_options options;
    bool gated;                    /* as it must be for distances */
    const ka_nonlinear *nonlinear; /* optional */
    ka_stream *streams[2];         /* for records without and with coefficients; opened when first needed */
} solo;

/* Where a series stands. With no `record` it is at the prior. */
typedef struct {
    const double *record;
    record_shape shape;
    phase phase;
} standing;

void solo_close(solo *o);
/* A stream that stands there. With `own` its records have coefficients. NULL if there is no memory. */
ka_stream *solo_lend(solo *o, standing at, bool own);
/* Whether a stream that stands there needs such records for these rows. */
bool needs_own_records(standing at, const ka_rows *rows);
INLINE standing standing_of(const ka_stream *s)
{
    return (standing){s->steps ? record_of(s->machine, s->now, 0).state : NULL, s->machine->shape, s->phase};
}

/* out (count) = the candidates' distances, by a step of the engine for each. */
ka_status solo_distances(solo *o, standing at, const ka_model *coefficients, const double *inputs,
                         const ka_candidates *candidates, double *out);

/* The stacks of one series or event, as those of a model that has no others. */
ka_model model_of_item(const ka_model *model, idx item);

#endif
