/* Cells that are not Gaussian, as the Gaussian ones whose log density has the same slope and curvature at some signal.
 *
 * Smoothing those is Newton's step towards the posterior's mode (Durbin and Koopman, 1997). The prior's own log density
 * is never needed: at a smoothed signal its gradient is minus the cells' `pull`, and both are linear along a step. */
#ifndef KA_PSEUDO_H
#define KA_PSEUDO_H

#include "input/laws.h"

/* See ka_pseudo_stage. Each is for one series. */
void pseudo_begin(const ka_pseudo *c, bool is_pulled);
ka_progress pseudo_step(const ka_pseudo *c, const double *smoothed, bool is_pulled, double tolerance);
double pseudo_correction(const ka_pseudo *c);

void pseudo_stage(const ka_pseudo *all, ka_pseudo_stage stage, const ka_pseudo_series *series);

#endif
