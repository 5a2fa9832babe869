/* Quasi-Newton ascent of a function that is cheap to have at several points at once, by differences. */
#ifndef KA_ASCENT_H
#define KA_ASCENT_H

#include "linalg/arena.h"

typedef struct {
    void *self;
    /* For points (count, size). -inf where there is no value. */
    void (*worth)(void *self, idx size, idx count, const double *points, double *values);
    idx size, most_steps;
    double curvature; /* about what a coordinate has */
    double *points, *values, *inverse, *factor, *gradient, *slopes, *step, *trial, *moved;
} climber;

typedef struct {
    double *point;
    double value;
    double promise;   /* what one more step would gain */
    double bluntness; /* after `ascent_finish`: the largest variance that its curvature gives a coordinate */
} summit;

/* For sizes up to the climber's present one. */
void ascent_open(climber *c, arena *a);
/* Move uphill until a step promises less than `tolerance`, or until close behind the `rival`. */
void ascent_climb(climber *c, summit *at, double tolerance, const summit *rival);
/* The same with fresh curvatures and precise gradients, which also shows up a false summit. */
void ascent_finish(climber *c, summit *at, double tolerance);
/* Minus the Hessian, in the lower triangle of `inverse`. False if some point has no value. */
bool measure_curvature(climber *c, const double *point);

#endif
