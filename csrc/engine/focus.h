/* A job with extras, as the plain job of one series at a time. So no verb need know of them. */
#ifndef KA_FOCUS_H
#define KA_FOCUS_H

#include "input/packing.h"

typedef struct {
    const ka_job *whole;
    const ka_extras *extras;
    ka_job job;
    idx result_row; /* where `job` has its results */
    idx index;      /* the series whose results are still to be rounded to floats, or -1 */
    double *room;   /* for its moves, and for those results */
    idx room_size;
} focus;

void focus_open(focus *f, const ka_job *whole, const ka_extras *extras);
ka_status focus_on(focus *f, idx index);
/* Write the selected series' first `rows` as floats, if that is asked for. Negative means all of them. */
void focus_deliver(focus *f, idx rows);
void focus_close(focus *f);

#endif
