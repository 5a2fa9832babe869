/* A jet is a quantity with its derivatives in the K scales: order 0 is the value, 1 to K are the first derivatives, and
 * the rest are the second ones, for k <= l. A jet of rows is a `mat` whose row j is order j. */
#ifndef KA_JET_H
#define KA_JET_H

#include "linalg/matrix.h"

typedef struct {
    idx k, l; /* the two first orders that a second order combines */
} order_pair;

typedef struct {
    idx firsts, orders; /* 1 + K, and all of them; a jet that stops at first derivatives has the same for both */
    order_pair *pairs;  /* (orders) */
} jet_shape;

INLINE jet_shape first_orders(jet_shape shape) { return (jet_shape){shape.firsts, shape.firsts, NULL}; }
INLINE mat numbers(const double *jet) { return (mat){(double *)jet, 1}; }

/* A single column needs no padding. */
INLINE void accumulate(idx cols, double *out, double scale, const double *in)
{
    if (cols == 1) *out += scale * *in;
    else add_scaled(cols, out, scale, in);
}

INLINE void jet_clear(jet_shape shape, idx cols, mat out)
{
    if (cols > 1) clear_rows(shape.orders, cols, out);
    else
        for (idx j = 0; j < shape.orders; j++) *row(out, j) = 0;
}

/* out += sign x in, by Leibniz's rule, for a jet of numbers x. */
INLINE void jet_add_product(jet_shape shape, idx cols, mat out, double sign, mat x, mat in)
{
    for (idx j = 0; j < shape.orders; j++) {
        accumulate(cols, row(out, j), sign * *x.at, row(in, j));
        if (j) accumulate(cols, row(out, j), sign * *row(x, j), in.at);
        if (j < shape.firsts) continue;
        order_pair pair = shape.pairs[j];
        accumulate(cols, row(out, j), sign * *row(x, pair.k), row(in, pair.l));
        accumulate(cols, row(out, j), sign * *row(x, pair.l), row(in, pair.k));
    }
}

INLINE void jet_multiply(jet_shape shape, idx cols, mat out, mat x, mat in)
{
    jet_clear(shape, cols, out);
    jet_add_product(shape, cols, out, 1, x, in);
}

INLINE void jet_invert(jet_shape shape, double *out, const double *x)
{
    out[0] = 1 / x[0];
    for (idx j = 1; j < shape.orders; j++) {
        double sum = x[j] * out[0];
        if (j >= shape.firsts) {
            order_pair pair = shape.pairs[j];
            sum += x[pair.k] * out[pair.l] + x[pair.l] * out[pair.k];
        }
        out[j] = -sum * out[0];
    }
}

/* Take the second derivatives of log x from `out` (orders), given 1 / x. */
INLINE void jet_subtract_log_curvature(jet_shape shape, double *out, const double *x, double inverse)
{
    for (idx j = shape.firsts; j < shape.orders; j++)
        out[j] += (x[shape.pairs[j].k] * inverse * x[shape.pairs[j].l] - x[j]) * inverse;
}

#endif
