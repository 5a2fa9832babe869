/* A nonlinear model over whole series. What the job's verb does:
 *
 * KA_LOGLIKE, KA_FILTER   A stream takes the rows. It may report the states, and what it made of the functions. For
 *                         the target KA_STATE, a row with no cell is not linearised.
 * KA_SMOOTH               The functions are linearised about the states' moments, which `mean` and `cov` bring
 *                         for the steps from `first` on.
 * KA_SIMULATE             `paths` and `observations` bring the first state and the noises, and get the functions added.
 *
 * For cells with a law there is only the first, and the row's `offset` and `cov` get the Gaussian cells and their
 * noise. No move is made out of the last step. */
#ifndef KA_NONLINEAR_PASSES_H
#define KA_NONLINEAR_PASSES_H

#include "private.h"

ka_status run_nonlinear(const ka_job *job, const ka_extras *extras, int64_t begin, int64_t end);

#endif
