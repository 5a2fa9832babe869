/* Arithmetic with no rounding, for questions of the form "is this exactly zero?".
 *
 * A double is a fraction over a power of two, so it has a residue modulo a prime, and sums and products carry over.
 * What is zero has the residue zero. What is not has it by a chance of 1 in 1e15.
 * A residue is a whole number between -PRIME and PRIME, held in a double. */
#ifndef KA_RESIDUE_H
#define KA_RESIDUE_H

#include "linalg/matrix.h"

/* It is below 2^50, and (PRIME - 1) / 2 is prime too, so the powers of 2 do not soon repeat. */
#define PRIME INT64_C(1000123456785767)
#define TWO_TO_MINUS_53 722250921037110.0

/* c + a b. The quotient is off by at most 1, so the remainder fits in 64 bits though the product does not. */
INLINE double residue_add_mul(double c, double a, double b)
{
    uint64_t quotient = (uint64_t)(int64_t)(a * b * (1.0 / PRIME));
    uint64_t rest = (uint64_t)(int64_t)a * (uint64_t)(int64_t)b - quotient * PRIME;
    return (double)(((int64_t)rest + (int64_t)c) % PRIME);
}

INLINE bool is_residue(double x) { return fabs(x) < PRIME && x == (double)(int64_t)x; }

INLINE double residue_of(double x)
{
    if (is_residue(x)) return x;
    if (!isfinite(x)) return 1;
    int exponent;
    double result = residue_add_mul(0, (double)((int64_t)(frexp(x, &exponent) * 0x1p53) % PRIME), TWO_TO_MINUS_53);
    double power = exponent > 0 ? 2 : (PRIME + 1) / 2;
    for (int bits = exponent > 0 ? exponent : -exponent; bits; bits >>= 1, power = residue_add_mul(0, power, power))
        if (bits & 1) result = residue_add_mul(0, result, power);
    return result;
}

/* By Euclid's algorithm. */
INLINE double residue_inverse(double x)
{
    int64_t remainder = PRIME, next_remainder = (int64_t)x, factor = 0, next_factor = 1;
    while (next_remainder) {
        int64_t quotient = remainder / next_remainder, old_remainder = remainder, old_factor = factor;
        remainder = next_remainder, next_remainder = old_remainder - quotient * next_remainder;
        factor = next_factor, next_factor = old_factor - quotient * next_factor;
    }
    return (double)(factor * remainder); /* the remainder is 1 or -1 */
}

INLINE void residue_add_scaled(idx cols, double *out, double scale, const double *in)
{
    if (scale != 0)
        EACH (j, cols)
            if (in[j] != 0) out[j] = residue_add_mul(out[j], scale, in[j]);
}

/* out (rows, cols) = left (rows, depth) right, where `left` has any doubles and `right` has residues. */
static inline void residue_multiply(idx rows, idx cols, idx depth, mat out, weights left, mat right)
{
    clear_rows(rows, cols, out);
    EACH (i, rows)
        EACH (k, depth) {
            double weight = left.at[i * left.per_row + k * left.per_col];
            if (weight != 0) residue_add_scaled(cols, row(out, i), residue_of(weight), row(right, k));
        }
}

#endif
