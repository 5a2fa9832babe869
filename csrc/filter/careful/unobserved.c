#include "filter/careful/unobserved.h"

void sight_step(sighting *s, idx n, idx d, const pattern *p, mat images)
{
    *s = (sighting){s->images, n + p->outputs, d, n, n + p->outputs};
    residue_multiply(n, d, n, s->images, p->transition, images);
    EACH (j, p->outputs) {
        weights cell = p->observation;
        cell.at += j * cell.per_row;
        residue_multiply(1, d, isnan(p->y[j]) ? 0 : n, from(s->images, n + j, 0), cell, images);
    }
}

idx cell_that_sees(const sighting *s, idx j)
{
    for (idx cell = s->first; cell < s->end; cell++)
        if (AT(s->images, cell, j) != 0) return cell;
    return -1;
}

void observe_direction(unobserved *u, sighting *s, idx cell, idx j)
{
    double *shares = row(s->images, cell), pivot = shares[j], inverse = 0;
    EACH (k, s->d) {
        if (k == j || shares[k] == 0) continue;
        if (inverse == 0) inverse = residue_inverse(pivot);
        shares[k] = residue_add_mul(0, shares[k], inverse);
    }
    shares[j] = 1;
    EACH (i, s->d) residue_add_scaled(s->d, row(u->basis, i), -AT(u->basis, i, j), shares);
    EACH (i, s->rows)
        if (i != cell) residue_add_scaled(s->d, row(s->images, i), -AT(s->images, i, j), shares);
    clear_rows(1, s->d, one_row(shares));
}

void count_missed(unobserved *u, const sighting *s)
{
    EACH (j, s->d) u->missed[j] += cell_that_sees(s, j) >= 0;
}

bool direction_moves(const unobserved *u, idx d, idx j, const double *image)
{
    double sum = 0;
    EACH (k, d)
        if (image[k] != 0 && AT(u->basis, k, j) != 0) sum = residue_add_mul(sum, image[k], AT(u->basis, k, j));
    return sum != 0;
}
