/* The driver of the recursions in private.h. It reads the rows, undoes a block that fails, and saves and restores. */
#ifndef KA_RECURSION_H
#define KA_RECURSION_H

#include "base/archive.h"
#include "linalg/arena.h"
#include "input/series.h"
#include "private.h"

/* A method's own structure starts with this. */
struct ka_recursion {
    ka_plan plan;
    arena arena;
    idx steps;
    double *cells; /* (p) the row */
    double *backup;
    idx state_size;
    double effort;

    /* The method's. Step 0 starts a series. */
    ka_code (*step)(ka_recursion *r, const series *s, idx t);
    void (*report)(ka_recursion *r, double *out);
    void (*walk)(ka_recursion *r, archive *a);
    idx report_size;
    bool infallible;    /* no step fails, so a single row needs no backup */
    double step_effort; /* in multiplications */
};

/* Each takes its structure from the arena, and returns NULL if that fails. */
ka_recursion *minque_open(arena *a, const ka_plan *plan);
ka_recursion *adaptive_open(arena *a, const ka_plan *plan);
ka_recursion *switching_open(arena *a, const ka_plan *plan);

ka_recursion *recursion_open(const ka_plan *plan);
ka_status recursion_take(ka_recursion *r, const ka_feed *feed);
idx recursion_steps(const ka_recursion *r);
idx recursion_report(ka_recursion *r, double *out);
idx recursion_save(ka_recursion *r, double *out);
ka_status recursion_restore(ka_recursion *r, const double *saved, idx size);
void recursion_close(ka_recursion *r);

#endif
