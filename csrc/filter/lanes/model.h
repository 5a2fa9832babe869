/* One step's coefficients in lanes, for callers that bring a row at a time: a constant model's, or those that replace
 * them. An item is a series or an event, whichever `per_series` counts. */
#ifndef KA_LANE_MODEL_H
#define KA_LANE_MODEL_H

#include "filter/lanes/step.h"
#include "input/series.h"

/* Beyond these a series alone fills the vectors, and the lanes' matrices leave the cache. */
enum { MOST_LANE_STATES = 24, MOST_LANE_CELLS = 24 };

typedef struct {
    idx n, p, k;
    vec *at[COEFFICIENTS];
    const ka_array *sources[COEFFICIENTS];
    int brought, varying; /* the coefficients, as bits, that need a check, and that differ between items or steps */
    int valid;            /* the lanes in which the others have passed it */
    const ka_array *variances; /* optional: the diagonal of process_cov */
    uint32_t *patterns;        /* (n + p) those of a transition and an observation that all items share */
    const uint32_t *move_pattern, *sensor_pattern;
    vec *least_noise, *state_offset, *obs_offset;
    vec *cells, *row, *work; /* room for a row, for its lane_row, and for a move */
    double *scalars;
} lane_model;

/* Whether lanes can take steps of this model, and rows with these coefficients. */
bool lanes_suit_model(const ka_model *model, ka_precision precision);
bool lanes_suit_rows(const ka_model *own);

void lane_model_open(lane_model *m, arena *a, const ka_model *model, idx most_cells);
/* Read what all items share. `own` is optional. */
void lane_model_begin(lane_model *m, const ka_model *model, const ka_model *own);
/* After that: have a process_cov with only these variances. */
void lane_model_use_variances(lane_model *m, const ka_array *variances);
/* Read the rest for these items at this step. Returns the lanes whose coefficients are finite, with true covariances.
 */
int lane_model_read(lane_model *m, const idx *items, idx step);
/* out (size) from a stack. */
void read_items(const ka_array *stack, idx size, const idx *items, idx step, vec *out);

/* Each with the inputs (k) that act on it. */
INLINE lane_move move_of(const lane_model *m, idx n, const vec *inputs)
{
    EACH (i, m->k ? n : 0)
        m->state_offset[i] = sum_products(m->k, m->at[STATE_OFFSET][i], m->at[STATE_INPUT] + i * m->k, inputs);
    return (lane_move){m->at[TRANSITION], m->at[PROCESS_COV], m->state_offset, m->move_pattern};
}

INLINE lane_sensor sensor_of(const lane_model *m, idx p, const vec *inputs)
{
    EACH (j, m->k ? p : 0)
        m->obs_offset[j] = sum_products(m->k, m->at[OBS_OFFSET][j], m->at[OBS_INPUT] + j * m->k, inputs);
    return (lane_sensor){m->at[OBSERVATION], m->at[OBS_COV], m->obs_offset, m->least_noise, m->sensor_pattern};
}

/* x = these moments, with their range begun afresh. */
void read_moments(const lane_model *m, const ka_array *mean, const ka_array *cov, const idx *items, lane_moments x);

#endif
