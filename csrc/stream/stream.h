/* The stream's entry points, as kalmanac.h describes them. */
#ifndef KA_STREAM_H
#define KA_STREAM_H

#include "linalg/matrix.h"
#include "private.h"

ka_stream *stream_open(const ka_model *model, const ka_stream_options *options);
ka_stream *stream_open_with(const ka_model *model, const ka_stream_options *options, const ka_nonlinear *nonlinear);
ka_status stream_extend(ka_stream *s, const ka_rows *rows);
ka_status stream_update(ka_stream *s, const double *row, const double *inputs);
ka_summary stream_summary(const ka_stream *s, int64_t series);
ka_status stream_state(ka_stream *s, double *out);
int64_t stream_save(ka_stream *s, double *out);
ka_status stream_restore(ka_stream *s, const double *saved, int64_t size);
int64_t stream_read(ka_stream *s, ka_reading reading, double *out);
ka_status stream_distances(ka_stream *s, const double *inputs, const ka_candidates *candidates);
/* Find a series' summary again from its record. False if that is not valid. */
bool stream_summarise(ka_stream *s, idx index);
void stream_close(ka_stream *s);

#endif
