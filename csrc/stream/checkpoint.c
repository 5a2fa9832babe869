/* A stream's memory as numbers: to store it, or to go on from it in a job. */
#include "stream/machine.h"
#include "stream/stream.h"

enum { HEADER_SIZE = 3 };

/* Have the engine stand after a series' last row. */
static bool replay(const ka_stream *s, idx index, double *moments, bool linked)
{
    engine *e = &s->machine->engine;
    s->machine->live = false;
    machine_turn_to(s, index);
    if (s->steps == 0) return machine_start(s->machine);
    record r = record_of(s->machine, 0, index);
    if (!engine_import(e, r.state)) return false;
    if (e->now.step != s->steps - 1 || (s->queues && (!e->now.careful || e->now.hold != NEVER)))
        return engine_fail(e, KA_BAD_STATE, 0);
    return take(s, r, moments, linked);
}

ka_status stream_state(ka_stream *s, double *out)
{
    EACH (index, s->options.series) {
        if (!replay(s, index, s->machine->summaries[1], false)) return stream_failure(s, index);
        engine_export(&s->machine->engine, out + index * KA_STATE_SIZE(s->model.states));
    }
    return (ka_status){KA_OK};
}

static idx saved_size(const ka_stream *s, record_shape shape)
{
    idx queue = s->options.lag ? queue_saved_size(shape.n, most_flat(&s->machine->job), s->options.lag + 1) : 0;
    return HEADER_SIZE + s->options.series * (record_size(shape) + queue);
}

int64_t stream_save(ka_stream *s, double *out)
{
    machine *m = s->machine;
    idx size = saved_size(s, m->shape);
    if (!out) return size;
    memset(out, 0, (size_t)size * sizeof(double));
    out[0] = (double)s->steps, out[1] = m->shape.own ? (double)m->shape.p : 0, out[2] = s->gated;
    archive a = {out + HEADER_SIZE, false, false};
    walk_numbers(&a, s->options.series * record_size(m->shape), m->records[0]);
    if (s->queues)
        EACH (index, s->options.series) walk_queue(&a, &s->queues[index], &m->engine, 0);
    return size;
}

ka_status stream_restore(ka_stream *s, const double *saved, int64_t size)
{
    const ka_status bad = {KA_BAD_STATE};
    if (size < HEADER_SIZE) return bad;
    archive a = {(double *)saved, true, false};
    record_shape shape = s->machine->shape;
    idx steps, cells, gated;
    walk_count(&a, &steps, s->most_steps), walk_count(&a, &cells, (idx)sqrt((double)size)), walk_count(&a, &gated, 1);
    if (cells) shape.own = true, shape.p = most(shape.p, cells);
    if (a.bad || size != saved_size(s, shape)) return bad;
    machine *before = s->machine;
    if (!machine_refit(s, shape, gated)) return (ka_status){KA_NO_MEMORY};
    machine_close(before);
    machine *m = s->machine;
    engine *e = &m->engine;
    s->steps = steps;
    walk_numbers(&a, s->options.series * record_size(shape), m->records[0]);
    if (steps)
        EACH (index, s->options.series) {
            record r = record_of(m, 0, index);
            double *summary = m->summaries[0] + index * summary_size(shape.n);
            if (!(*r.rejected >= 0 && *r.rejected <= (double)steps) || !replay(s, index, summary, false)) return bad;
            close_summary(e, summary);
            if (!s->queues) continue;
            replay(s, index, summary, true);
            walk_queue(&a, &s->queues[index], e, e->careful.link.width - e->n);
            if (a.bad || s->queues[index].tail != steps - 1) return bad;
            report_lagged(s, index);
        }
    return stream_failure(s, 0);
}
