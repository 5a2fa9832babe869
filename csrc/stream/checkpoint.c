/* A stream's memory as numbers: to store it, or to go on from it in a job. */
#include "stream/lean.h"
#include "stream/nonlinear.h"
#include "stream/stream.h"

enum { HEADER_SIZE = 5 };

/* Have the engine stand after a series' last row. */
static bool replay(const ka_stream *s, idx index, double *moments, bool linked)
{
    engine *e = &s->machine->engine;
    s->machine->live = false;
    machine_turn_to(s, s->machine, index);
    if (s->steps == 0) return machine_start(s, NULL, NULL);
    record r = any_record(s, s->now, index);
    if (!engine_import(e, r.state)) return false;
    if (e->now.step != s->steps - 1 || (s->queues && (!e->now.careful || e->now.hold != NEVER)))
        return engine_fail(e, KA_BAD_STATE, 0);
    return take(s, r, moments, linked);
}

/* After a replay: take the row again, with the move that the next one would make. */
static bool move_linearised(const ka_stream *s, idx index)
{
    machine *m = s->machine;
    record r = record_at(m->spare, m->shape);
    copy_exactly(record_size(m->shape), r.state, record_of(m, s->now, index).state);
    return linearise_move(s, r, summary_of(m, s->next, 0)) && engine_import(&m->engine, r.state) &&
           take(s, r, NULL, false);
}

bool stream_summarise(ka_stream *s, idx index)
{
    record r = record_of(s->machine, s->now, index);
    double *summary = summary_of(s->machine, s->now, index);
    if (!(*r.rejected >= 0 && *r.rejected <= 0x1p62 && *r.run >= 0 && *r.run <= *r.rejected) ||
        !replay(s, index, summary, false))
        return false;
    close_summary(&s->machine->engine, summary);
    return true;
}

ka_status stream_state(ka_stream *s, double *out)
{
    EACH (index, s->options.series) {
        if (!replay(s, index, summary_of(s->machine, s->next, 0), false)) return stream_failure(s, index);
        if (s->steps && needs_linearising(s, KA_MOVE_SIDE, NULL) && !move_linearised(s, index))
            return stream_failure(s, index);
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
    out[3] = s->phase, out[4] = s->seen == s->now ? (double)s->cells : 0;
    archive a = {out + HEADER_SIZE, false, false};
    EACH (index, s->options.series) {
        if (s->steps) copy_exactly(record_size(m->shape), a.at, any_record(s, s->now, index).state);
        a.at += record_size(m->shape);
    }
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
    idx steps, cells, gated, own_phase;
    walk_count(&a, &steps, s->most_steps), walk_count(&a, &cells, (idx)sqrt((double)size)), walk_count(&a, &gated, 1);
    if (cells) shape.own = true, shape.p = most(shape.p, cells);
    walk_count(&a, &own_phase, steps ? READY : AFTER_ROW), walk_count(&a, &s->cells, steps ? shape.p : 0);
    if (a.bad || size != saved_size(s, shape)) return bad;
    machine *before = s->machine;
    if (!machine_refit(s, shape, gated)) return (ka_status){KA_NO_MEMORY};
    machine_close(before);
    machine *m = s->machine;
    engine *e = &m->engine;
    s->steps = steps, s->phase = (phase)own_phase;
    walk_numbers(&a, s->options.series * record_size(shape), m->records[s->now]);
    if (steps)
        EACH (index, s->options.series) {
            if (!stream_summarise(s, index)) return bad;
            if (!s->queues) continue;
            replay(s, index, summary_of(m, s->now, index), true);
            walk_queue(&a, &s->queues[index], e, e->careful.link.width - e->n);
            if (a.bad || s->queues[index].tail != steps - 1) return bad;
            report_lagged(s, index);
        }
    EACH (tile, steps ? s->lean.count : 0) lean_from_records(s, s->now, tile);
    return stream_failure(s, 0);
}
