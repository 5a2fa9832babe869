/* One series of a job, read in place. */
#ifndef KA_SERIES_H
#define KA_SERIES_H

#include "input/coefficients.h"

typedef struct {
    const ka_model *model;
    const ka_data *data;
    idx index, end; /* the step after its last row */
    const char *cells;
    idx result_row; /* its first in the job's results */
} series;

INLINE series series_of(const ka_model *model, const ka_data *data, idx index)
{
    idx offset = data->starts ? data->starts[index] * data->per_step : index * data->per_series;
    idx length = data->starts ? data->starts[index + 1] - data->starts[index] : data->steps;
    return (series){model, data, index, data->first + length, length ? data->cells + offset : NULL};
}

INLINE series series_at(const ka_job *job, idx index) { return series_of(&job->model, &job->data, index); }

/* Whether any of the matrices differs from step to step. */
INLINE bool varies_in_time(const ka_model *m)
{
    return m->transition.per_step || m->observation.per_step || m->process_cov.per_step || m->obs_cov.per_step ||
           m->cross_cov.per_step;
}

/* A coefficient at step t, or NULL where it is zero. */
INLINE const double *entry(const series *s, const ka_array *stack, idx t)
{
    if (!stack->data || (stack->per_step && t >= stack->end)) return NULL;
    return stack->data + s->index * stack->per_series + (t - stack->first) * stack->per_step;
}

INLINE const char *row_of(const series *s, idx t) { return s->cells + (t - s->data->first) * s->data->per_step; }

INLINE double datum(const series *s, idx t, idx cell)
{
    if (t >= s->end) return NAN;
    const char *at = row_of(s, t) + cell * s->data->per_cell;
    return s->data->single ? *(const float *)at : *(const double *)at;
}

/* out (size) += sign (offset + input u[t]) */
INLINE void add_known_terms(const series *s, idx t, idx size, double *out, double sign, const ka_array *offset,
                            const ka_array *input)
{
    idx k = s->model->inputs;
    const double *b = entry(s, offset, t), *B = entry(s, input, t), *u = entry(s, &s->data->inputs, t);
    if (b)
        EACH (i, size) out[i] += sign * b[i];
    if (B && u)
        EACH (i, size) out[i] += sign * dot(k, B + i * k, u);
}

#endif
