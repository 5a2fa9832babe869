#include "learning/arma/notches.h"

#define PI 3.14159265358979323846

/* The c of a factor 1 - c[0] z - c[1] z². */
static void find_factor(idx kind, idx number, idx polynomial, idx steps, double *c)
{
    static const double real_roots[4][2] = {{0.9, 0.99}, {0.95, 0.85}, {0.99, 0.95}, {0.7, 0.9}};
    double radius = number % 2 == polynomial ? 0.9 : 0.98, angle = PI * (double)(1 + number / 2) / 24;
    if (kind == 1) radius = number % 2 ? 0.999 : 0.98, angle = PI * (double)(1 << number / 2) / (double)steps;
    c[0] = 2 * radius * cos(angle), c[1] = -radius * radius;
    if (kind == 0) c[0] = (number % 2 ? -1 : 1) * real_roots[number / 2][polynomial], c[1] = 0;
    if (kind == 1 && polynomial) c[0] = 0.98, c[1] = 0;
}

/* Durbin and Levinson's step between the orders k and k + 1, in place. */
static void turn_terms(idx k, double *terms, bool upwards)
{
    const double last = upwards ? -terms[k] : terms[k], scale = upwards ? 1 : 1 / (1 - last * last);
    EACH (j, (k + 1) / 2) {
        const double low = terms[j], high = terms[k - 1 - j];
        terms[j] = scale * (low + last * high), terms[k - 1 - j] = scale * (high + last * low);
    }
}

void notch_start(idx kind, idx number, idx polynomial, idx steps, idx order, const double *inner, double *out)
{
    const idx more = notch_kind_at(kind).more[polynomial], size = order + more;
    const double limit = polynomial ? 0.995 : 0.99999;
    double c[2];
    find_factor(kind, number, polynomial, steps, c);
    EACH (k, size) out[k] = k < order ? limit * (polynomial ? sin(inner[k]) : tanh(inner[k])) : 0;
    EACH (k, order) turn_terms(k, out, true);
    for (idx k = size - 1; k >= 0; k--)
        EACH (j, least(more, k + 1)) out[k] += c[j] * (j == k ? 1 : -out[k - 1 - j]);
    for (idx k = size - 1; k >= 0; k--) {
        out[k] = larger(-limit, smaller(limit, out[k]));
        turn_terms(k, out, false);
        out[k] = polynomial ? asin(out[k]) : atanh(out[k]);
    }
}
