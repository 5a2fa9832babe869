/* One series' part of a call, in the engine. */
#ifndef KA_TURN_H
#define KA_TURN_H

#include "stream/machine.h"

/* How a call's first row follows the last one. */
typedef enum {
    STARTS,  /* from the prior */
    MOVES,   /* to the next step */
    FILLS,   /* the last step, which had no row */
    JOINS,   /* the last row, at the same step */
    REPLACES /* the moments */
} entrance;

INLINE entrance entrance_after(bool has_begun, phase last, ka_action action)
{
    if (action >= KA_SET) return REPLACES;
    if (!has_begun) return STARTS;
    if (action == KA_MOVE || (action == KA_UPDATE && last != READY)) return MOVES;
    return last == AFTER_ROW ? JOINS : FILLS;
}

INLINE entrance entrance_of(const ka_stream *s, ka_action action)
{
    return entrance_after(s->steps > 0, s->phase, action);
}

INLINE phase phase_after(phase last, entrance how, bool has_row)
{
    return has_row ? AFTER_ROW : how == REPLACES && last != READY ? EMPTY : READY;
}

/* The step of that row. */
INLINE idx first_step(const ka_stream *s, entrance how) { return how == MOVES ? s->steps : most(0, s->steps - 1); }

/* From the stream's copy to the call's. With a `queue` it is a second pass, which cannot fail. */
bool extend_series(const ka_stream *s, const ka_rows *rows, idx index, link_queue *queue);

#endif
