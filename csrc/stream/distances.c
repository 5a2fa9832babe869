/* How far candidate rows lie from a stream's series: from their moments in lanes, or else by trials in the engine. */
#include "filter/lanes/distances.h"
#include "stream/solo.h"
#include "stream/stream.h"

/* The coefficients of the present step, as those of a constant model. */
static ka_model model_now(const ka_stream *s)
{
    ka_model model = s->model;
    EACH (which, COEFFICIENTS) {
        ka_array *stack = coefficient_of(&model, which);
        *stack = (ka_array){entry(&(series){&model}, stack, most(0, s->steps - 1)), stack->per_series};
    }
    return model;
}

static ka_status by_trials(ka_stream *s, idx index, const double *inputs, const ka_candidates *c)
{
    solo o = {model_of_item(&s->model, index),
              {1, s->options.lag, s->options.precision, s->options.gemm},
              true,
              s->lineariser ? s->lineariser->model : NULL};
    if (o.options.lag) o.options.lag = 0, o.options.precision = KA_CAREFUL;
    ka_model own = c->coefficients ? model_of_item(c->coefficients, index) : s->model;
    standing at = {s->steps ? any_record(s, s->now, index).state : NULL, s->machine->shape, s->phase};
    ka_status status =
        solo_distances(&o, at, c->coefficients ? &own : NULL, inputs, c, c->distances + index * c->count);
    solo_close(&o);
    status.series = index;
    return status;
}

ka_status stream_distances(ka_stream *s, const double *inputs, const ka_candidates *c)
{
    const ka_model model = model_now(s);
    idx n = model.states, k = model.inputs, p = c->coefficients ? c->coefficients->outputs : model.outputs;
    idx count = s->options.series;
    arena a = {0};
    lane_model m;
    candidates rows;
    bool lanes = s->steps && !s->lineariser && n <= MOST_LANE_STATES && p <= MOST_LANE_CELLS;
    if (lanes) lane_model_open(&m, &a, &model, p);
    idx infinite = candidates_open(&rows, &a, c->rows, c->count, p);
    vec *moments = take_vectors(&a, lanes ? lane_moments_size(n) + k : 0), *u = moments + lane_moments_size(n);
    ka_status status = {a.failed ? KA_NO_MEMORY : infinite >= 0 ? KA_INFINITE_DATA : KA_OK, 0, infinite};
    if (lanes && status.code == KA_OK) lane_model_begin(&m, &model, c->coefficients);
    for (idx first = 0; first < count && status.code == KA_OK; first += LANES) {
        idx items[LANES], size = summary_size(n);
        double *out[LANES];
        int sound = 0;
        EACH (lane, LANES) {
            items[lane] = least(first + lane, count - 1);
            out[lane] = first + lane < count ? c->distances + (first + lane) * c->count : NULL;
            EACH (j, lanes ? k : 0)
                LANE(u[j], lane) = inputs ? inputs[items[lane] * k + j] : any_record(s, s->now, items[lane]).inputs[j];
        }
        if (lanes) {
            const double *all = stream_summary(s, first).mean - first * size;
            read_moments(&m, &(ka_array){all, size}, &(ka_array){all + n, size}, items, lane_moments_at(moments, n));
            sound = lane_model_read(&m, items, 0);
            sound &= lane_distances(&rows, &m, lane_moments_at(moments, n), u, WATCHFUL_LIMIT, out);
        }
        EACH (lane, LANES)
            if (out[lane] && !(sound >> lane & 1) && status.code == KA_OK)
                status = by_trials(s, first + lane, inputs ? inputs + (first + lane) * k : NULL, c);
    }
    arena_free(&a);
    return status;
}
