#include "filter/careful/link.h"

#include "linalg/factor.h"

void map_copy(gaussian_map *out, const gaussian_map *g)
{
    *out = (gaussian_map){out->rows, g->width, g->inputs, g->noises};
    copy_rows(1 + g->inputs + g->noises, g->width, out->rows, g->rows);
}

void map_compose(gaussian_map *out, const gaussian_map *outer, const gaussian_map *inner, ka_gemm *gemm)
{
    idx carried = 1 + inner->inputs + inner->noises;
    *out = (gaussian_map){out->rows, outer->width, inner->inputs, inner->noises + outer->noises};
    MULTIPLY(.rows = carried, .cols = outer->width, .depth = outer->inputs, .out = out->rows,
             .left = plain(inner->rows), .right = input_rows(outer), .gemm = gemm);
    add_scaled(outer->width, out->rows.at, 1, outer->rows.at);
    copy_rows(outer->noises, outer->width, from(out->rows, carried, 0), noise_rows(outer));
}

void map_compress(gaussian_map *g, idx width, double *work)
{
    g->width = width;
    if (g->noises <= width) return;
    triangulate_in_panels(g->noises, g->noises, width, width, noise_rows(g), work);
    g->noises = width;
}

void map_settle(gaussian_map *out, const gaussian_map *g, const belief *b)
{
    const flat_part *flat = &b->flat;
    if (out != g) map_copy(out, g);
    mat inputs = input_rows(out);
    flat_substitute(flat, out->width, inputs);
    EACH (j, flat->count) { /* U δ = noise - u */
        add_scaled(out->width, out->rows.at, -AT(flat->rows, j, 0), row(inputs, j));
        if (flat->exact[j] || flat_pivot(flat, j) == 0) clear_rows(1, out->width, from(inputs, j, 0));
    }
    MULTIPLY(.rows = 1, .cols = out->width, .depth = b->n, .out = out->rows, .start = out->rows,
             .left = plain(one_row(b->offset)), .right = from(inputs, flat->count, 0));
    out->noises += out->inputs;
    out->inputs = 0;
}

void map_of_belief(gaussian_map *out, const belief *b)
{
    idx size = b->flat.count + b->n;
    *out = (gaussian_map){out->rows, size, size, 0};
    clear_rows(1 + size, size, out->rows);
    EACH (i, size) AT(out->rows, 1 + i, i) = 1;
    map_settle(out, out, b);
}
