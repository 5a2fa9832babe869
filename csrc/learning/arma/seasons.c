/* STL (Cleveland, Cleveland, McRae and Terpenning, 1990), with the settings that Hyndman's measure of seasonal strength
 * assumes: a locally constant season over 11 cycles, two passes, and no weights against outliers. */
#include "learning/arma/seasons.h"

enum { SEASON_SPAN = 11, PASSES = 2 };

/* The local constant, or line, at place `at` of y (count), by tricube weights on its `span` nearest entries. */
static double loess(idx count, const double *y, idx stride, idx span, bool is_line, idx at)
{
    const idx first = most(0, least(at - span / 2, count - span)), end = least(count, first + span);
    const double reach = (double)(most(at - first, end - 1 - at) + most(0, span - count) / 2);
    double total = 0, place = 0, square = 0, sum = 0, moment = 0;
    for (idx i = first; i < end; i++) {
        const double offset = (double)(i - at), near = fabs(offset) / reach, root = 1 - near * near * near;
        const double weight = root * root * root, value = y[i * stride];
        total += weight, place += weight * offset, square += weight * offset * offset;
        sum += weight * value, moment += weight * offset * value;
    }
    const double spread = square - place * place / total;
    return (sum - (is_line && spread > 1e-9 * square ? place * (moment - place * sum / total) / spread : 0)) / total;
}

/* In place: `count` means of `length` entries each. */
static void average(idx count, idx length, double *x)
{
    double sum = 0;
    EACH (i, length - 1) sum += x[i];
    EACH (i, count) {
        const double mean = (sum += x[i + length - 1]) / (double)length;
        sum -= x[i], x[i] = mean;
    }
}

void split_season(idx steps, idx period, const double *y, double *parts, double *work)
{
    const idx wide = steps + 2 * period, trend_span = (idx)ceil(1.5 * (double)period / (1 - 1.5 / SEASON_SPAN)) | 1;
    double *season = parts, *trend = parts + steps, *rest = work, *cycles = work + wide, *low = work + 2 * wide;
    EACH (t, steps) trend[t] = 0;
    EACH (pass, PASSES) {
        EACH (t, steps) rest[t] = y[t] - trend[t];
        EACH (t, wide) { /* each season apart, with a cycle more at either end */
            const idx own = t % period, count = (steps - own + period - 1) / period;
            low[t] = cycles[t] = loess(count, rest + own, period, SEASON_SPAN, false, t / period - 1);
        }
        average(steps + period + 1, period, low), average(steps + 2, period, low), average(steps, 3, low);
        EACH (t, steps) season[t] = cycles[t + period] - loess(steps, low, 1, period | 1, true, t);
        EACH (t, steps) rest[t] = y[t] - season[t];
        EACH (t, steps) trend[t] = loess(steps, rest, 1, trend_span, true, t);
    }
}
