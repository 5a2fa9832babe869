#include "engine/focus.h"

#include <stdlib.h>

#include "engine/report.h"
#include "input/flow.h"

void focus_open(focus *f, const ka_job *whole, const ka_extras *extras)
{
    static const double later; /* only its address is used, to say which stacks there will be */
    *f = (focus){whole, extras, *whole, .index = -1};
    if (!extras->flow) return;
    ka_model *m = &f->job.model;
    m->transition = m->process_cov = (ka_array){&later, 0, m->states * m->states};
    if (extras->flow->states > m->states) m->state_offset = (ka_array){&later, 0, m->states};
}

void focus_close(focus *f) { free(f->room); }

static void narrow(ka_array *own, const ka_array *whole, place at)
{
    if (whole->per_step)
        *own = (ka_array){whole->data + at.stack_row * whole->per_step, 0, whole->per_step, 0, at.steps};
}

/* Of one row. */
static idx spread_size(const ka_job *job)
{
    idx q = target_size(job);
    return job->out.cov ? q * q : job->out.var ? q : 0;
}

ka_status focus_on(focus *f, idx index)
{
    const ka_extras *extras = f->extras;
    ka_job *job = &f->job;
    ka_model *m = &job->model;
    place at = place_of(f->whole, extras, index);
    job->steps = at.steps, job->first = at.first, f->result_row = at.result_row;
    if (extras->packed) {
        EACH (which, COEFFICIENTS) narrow(coefficient_of(m, which), coefficient_of(&f->whole->model, which), at);
        narrow(&job->data.inputs, &f->whole->data.inputs, at);
    }
    idx n = m->states, moves = extras->flow ? most(0, at.steps - 1) : 0,
        rows = extras->single ? at.steps - at.first : 0;
    idx q = target_size(job), needed = moves * n * (2 * n + 1) + rows * (q + spread_size(job)) + 1;
    if (needed > f->room_size) {
        free(f->room);
        f->room = malloc((size_t)needed * sizeof(double));
        f->room_size = f->room ? needed : 0;
        if (!f->room) return (ka_status){KA_NO_MEMORY};
    }
    double *transitions = f->room, *covs = transitions + moves * n * n, *offsets = covs + moves * n * n;
    if (extras->single) {
        f->result_row = 0, f->index = index;
        job->out.mean = offsets + moves * n;
        if (job->out.cov) job->out.cov = job->out.mean + rows * q;
        if (job->out.var) job->out.var = job->out.mean + rows * q;
    }
    if (!extras->flow) return (ka_status){KA_OK};
    m->transition = (ka_array){transitions, 0, n * n, 0, moves}, m->process_cov = (ka_array){covs, 0, n * n, 0, moves};
    if (extras->flow->states > n) m->state_offset = (ka_array){offsets, 0, n, 0, moves};
    ka_status status = flow_over(extras->flow, n, moves, extras->lengths + at.stack_row, transitions, covs, offsets);
    status.series = index;
    return status;
}

static void round_to_floats(idx count, float *out, const double *in)
{
    for (idx i = 0; i < count; i += LANES)
        store_floats(out + i, least(LANES, count - i), load_some(in + i, least(LANES, count - i)));
}

void focus_deliver(focus *f, idx rows)
{
    if (f->index < 0) return;
    const ka_results *own = &f->job.out, *out = &f->whole->out;
    place at = place_of(f->whole, f->extras, f->index);
    idx q = target_size(&f->job), size = spread_size(&f->job);
    if (rows < 0) rows = at.steps - at.first;
    round_to_floats(rows * q, (float *)out->mean + at.result_row * q, own->mean);
    if (size)
        round_to_floats(rows * size, (float *)(out->cov ? out->cov : out->var) + at.result_row * size,
                        own->cov ? own->cov : own->var);
    f->index = -1;
}
