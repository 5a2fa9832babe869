/* What a stream says of its series. */
#include "stream/lean.h"
#include "stream/stream.h"

static double loglike_in(const double *summary, idx n)
{
    return 0 - deviance_value((deviance){summary[moments_size(n)], summary[moments_size(n) + 1]}) / 2;
}

ka_summary stream_summary(const ka_stream *s, int64_t index)
{
    idx n = s->model.states, size = summary_size(n);
    double *all = s->machine->summaries[s->now], *at = all + index * size;
    if (s->steps == 0) return (ka_summary){.mean = s->machine->spare, .cov = s->machine->spare};
    const double *lagged = s->steps <= s->options.lag ? NULL : s->lagged ? s->lagged + index * moments_size(n) : at;
    ka_summary summary = {s->steps, 0, 0, at, at + n, lagged, lagged ? lagged + n : NULL};
    if (!is_lean(s, s->now, index)) {
        summary.rejected = (idx)*record_of(s->machine, s->now, index).rejected, summary.loglike = loglike_in(at, n);
        return summary;
    }
    const ka_reading readings[] = {KA_READ_MEAN, KA_READ_COV, KA_READ_LOGLIKE, KA_READ_REJECTED};
    const idx places[] = {0, n, size - 2, size - 1};
    EACH (k, 4) lean_read((ka_stream *)s, s->now, index / LANES, index / LANES + 1, readings[k], size, all + places[k]);
    summary.loglike = at[size - 2], summary.rejected = (idx)at[size - 1];
    return summary;
}

/* The filtered mean is linear in the row. So a step in one cell that dwarfs everything else gives that cell's gain,
 * on either path and with flat states too. */
static bool read_gain(const ka_stream *s, idx index, record r, const double *expected, double *out)
{
    machine *m = s->machine;
    engine *e = &m->engine;
    idx n = m->shape.n, p = m->shape.p;
    const double *base = summary_of(m, s->seen, index);
    double *moved = m->spare + record_size(m->shape);
    m->live = false;
    machine_turn_to(s, m, index);
    EACH (j, s->cells) {
        double y = r.cells[j], size = fabs(y - expected[j]) + sqrt(expected[p + j * p + j]);
        size = fabs(y) + (isfinite(size) ? size : 0);
        r.cells[j] = y + 0x1p30 * (size > 0 ? size : 1);
        bool found = isnan(y) || (engine_import(e, r.state) && take(s, r, moved, false));
        EACH (i, n) out[i * s->cells + j] = isnan(y) ? 0 : found ? (moved[i] - base[i]) / (r.cells[j] - y) : NAN;
        r.cells[j] = y;
        if (stream_failure(s, index).code == KA_NO_MEMORY) return false;
    }
    return true;
}

static bool read_record(const ka_stream *s, idx index, ka_reading reading, double *out)
{
    const machine *m = s->machine;
    idx n = m->shape.n, p = m->shape.p, cells = s->cells;
    const double *summary = summary_of(m, s->now, index);
    if (reading == KA_READ_LOGLIKE) *out = loglike_in(summary, n);
    if (reading == KA_READ_REJECTED) *out = *record_of(m, s->now, index).rejected;
    if (reading == KA_READ_MEAN) copy_exactly(n, out, summary);
    if (reading == KA_READ_COV) copy_exactly(n * n, out, summary + n);
    if (reading < KA_READ_INNOVATION) return true;
    record r = record_of(m, s->seen, index);
    const double *expected = machine_expect(s, index, r);
    if (!expected) return false;
    if (reading == KA_READ_GAIN) return read_gain(s, index, r, expected, out);
    EACH (j, cells) {
        if (reading == KA_READ_INNOVATION) out[j] = r.given[j] - expected[j];
        else copy_exactly(cells, out + j * cells, expected + p + j * p);
    }
    return true;
}

int64_t stream_read(ka_stream *s, ka_reading reading, double *out)
{
    idx n = s->model.states, p = s->cells;
    const idx sizes[] = {1, 1, n, n * n, p, p * p, n * p}, size = s->steps ? sizes[reading] : 0;
    int copy = reading < KA_READ_INNOVATION ? s->now : s->seen;
    for (idx index = 0; out && size && index < s->options.series;) {
        if (is_lean(s, copy, index)) index = LANES * lean_read(s, copy, index / LANES, s->lean.count, reading, size, out);
        else if (read_record(s, index, reading, out + index * size)) index++;
        else return -1;
    }
    return size;
}
