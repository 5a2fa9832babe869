/* A cursor over unpadded doubles, through which one walk over a structure either writes it or reads it back. */
#ifndef KA_ARCHIVE_H
#define KA_ARCHIVE_H

#include "linalg/residue.h"

typedef struct {
    double *at;
    bool reads;
    bool bad; /* a count or residue that was read is out of its range; it was taken as 0 */
} archive;

INLINE void walk_numbers(archive *a, idx count, double *values)
{
    if (a->reads) copy_exactly(count, values, a->at);
    else copy_exactly(count, a->at, values);
    a->at += count;
}

INLINE void walk_matrix(archive *a, idx rows, idx cols, mat m)
{
    if (a->reads) unpack(rows, cols, m, a->at), a->at += rows * cols;
    else
        EACH (i, rows) walk_numbers(a, cols, row(m, i));
}

INLINE void walk_residues(archive *a, idx rows, idx cols, mat m)
{
    walk_matrix(a, rows, cols, m);
    if (a->reads)
        EACH (i, rows)
            EACH (j, cols)
                if (!is_residue(AT(m, i, j))) AT(m, i, j) = 0, a->bad = true;
}

INLINE void walk_count(archive *a, idx *count, idx largest)
{
    if (a->reads) {
        bool valid = *a->at >= 0 && *a->at <= (double)largest;
        *count = valid ? (idx)*a->at : 0;
        a->bad |= !valid;
    } else {
        *a->at = (double)*count;
    }
    a->at++;
}

#endif
