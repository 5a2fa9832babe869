/* A stream's series in vector lanes. A lean tile has what the records of LANES series would: the moments before the
 * last row, and that row. So it can turn into them, for a call that lanes cannot serve, and back.
 *
 * Whether a tile is lean follows from those records alone, so that a checkpoint goes on bit for bit. */
#ifndef KA_LEAN_H
#define KA_LEAN_H

#include "stream/turn.h"

/* Look at the arena's `failed` afterwards. */
void lean_open(ka_stream *s);
/* Returns whether lanes can serve these rows at all. */
bool lean_begin(ka_stream *s, const ka_rows *rows);
/* After the last tile of a call, whether or not it failed. */
void lean_end(ka_stream *s);
/* Before a stream's first gate. */
void lean_open_gate(ka_stream *s);
/* Whether a lean tile can take these rows in place, which halves the traffic to memory. It can if every number is so
 * modest that the engine too, should it be needed, could not overflow. */
bool lean_cannot_fail(ka_stream *s, const ka_rows *rows);
/* Take the rows in each tile from `first` on, up to one that lanes cannot serve, or `end`. Returns where it stopped. */
idx lean_extend(ka_stream *s, const ka_rows *rows, idx first, idx end, bool in_place);

/* One series' record, in the machine's shape. */
void lean_to_record(const ka_stream *s, int copy, idx index, double *at);
/* Make a tile lean if its records allow. */
void lean_from_records(ka_stream *s, int copy, idx tile);
/* Write a reading of the series in each tile from `first` on, up to one that is not lean, or `end`. They are `stride`
 * apart, and `out` is that of the stream's first. Returns where it stopped. */
idx lean_read(ka_stream *s, int copy, idx first, idx end, ka_reading reading, idx stride, double *out);

/* A series' record, wherever it is kept. It may be the machine's spare. */
INLINE record any_record(const ka_stream *s, int copy, idx index)
{
    if (!is_lean(s, copy, index)) return record_of(s->machine, copy, index);
    lean_to_record(s, copy, index, s->machine->spare);
    return record_at(s->machine->spare, s->machine->shape);
}

/* Between a lane and the fast path's state. */
void lane_to_state(idx n, lane_moments x, idx lane, fast_state to);
void state_to_lane(idx n, lane_moments x, idx lane, fast_state from);

#endif
