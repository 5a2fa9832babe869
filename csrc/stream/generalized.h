/* A row that is not Gaussian, as the Gaussian one that has the same mode and curvature given the stream's belief. */
#ifndef KA_STREAM_GENERALIZED_H
#define KA_STREAM_GENERALIZED_H

#include "stream/machine.h"

/* The engine stands before the record's row, whose obs_cov has the sizes on its diagonal. It gets that Gaussian row,
 * and the log-likelihood gets the difference. */
bool approximate_row(const ka_stream *s, record r, idx index);

#endif
