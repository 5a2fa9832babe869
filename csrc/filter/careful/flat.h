/* What the data say of the flat states δ: a triangular system of equations, u + U δ = standard normal noise.
 *
 * An equation may instead be exact, u + U δ = 0; it is the limit of one with a large weight. A row of zeros marks a
 * direction that is still free. Which directions a cell may determine is not decided here, but in unobserved.h. */
#ifndef KA_FLAT_H
#define KA_FLAT_H

#include "filter/careful/unobserved.h"

typedef struct {
    idx count, rank;
    mat rows;      /* (count, 1 + count) [u U], with a positive diagonal */
    mat sizes;     /* (count, 1 + count) the squared size of the terms that made each entry */
    double *exact; /* (count) 0, or for the exact equations 1, 2, ... in the order in which they came */
    unobserved free;
    double *work; /* (count) */
} flat_part;

/* How δ moves some variables before any more data, (count, cols), and the size of the terms that made that. */
typedef struct {
    mat values, sizes;
    mat images; /* (cols, count) how the directions that are free by then move them, in residues */
} flat_reach;

INLINE flat_reach take_reach(arena *a, idx count, idx cols)
{
    return (flat_reach){take_matrix(a, count, cols), take_matrix(a, count, cols), take_matrix(a, cols, count)};
}

INLINE void copy_reach(idx count, idx cols, flat_reach to, flat_reach source)
{
    copy_rows(count, cols, to.values, source.values);
    copy_rows(count, cols, to.sizes, source.sizes);
    copy_rows(cols, count, to.images, source.images);
}

typedef enum {
    SPENT,       /* it determined a new direction */
    LEFT_OVER,   /* equation[0] is now a standardised innovation */
    REDUNDANT,   /* exact, and implied by the others */
    CONTRADICTED /* exact, and at odds with them */
} outcome;

void flat_open(flat_part *f, arena *a, idx most_count);
void flat_reset(flat_part *f, idx count);
void flat_copy(flat_part *to, const flat_part *source);
INLINE double flat_pivot(const flat_part *f, idx j) { return AT(f->rows, j, 1 + j); }

/* Rotate one equation (1 + count) in. It and its squared `sizes` are overwritten. It may determine only a direction
 * that a pending cell of the sighting sees. */
outcome flat_absorb(flat_part *f, double *equation, double *sizes, bool exact, sighting *seen);

/* Whether the equations determine δ well clear of their rounding, and not merely in exact arithmetic. */
bool flat_is_firm(const flat_part *f);
/* A flat state whose estimate hangs on rounding, or -1. Until the data are `complete`, a few cells that saw a free
 * direction only faintly are no cause: it is truly unknown, and a later cell may yet see it well. */
idx flat_find_doubtful(const flat_part *f, bool complete);

/* Take the rows (count, cols) that multiply δ, and make them the rows that multiply U δ. Each free direction's row then
 * holds what the equations leave of it. */
void flat_substitute(const flat_part *f, idx cols, mat loadings);

/* Mark the variables that a free direction moves, from their `reach`. `work` has (count + 1) rows of cols.
 * Returns a direction that moves an unmarked one, but by no more than rounding; or -1. */
idx flat_find_unknown(const flat_part *f, idx cols, flat_reach reach, bool are_states, mat work, bool *unknown);

/* log det U U' over the rows in use: the flat states' share of the deviance. `work` has (count + 2) rows of count. */
double flat_log_det(const flat_part *f, mat work);

#endif
