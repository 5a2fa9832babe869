#include "filter/lanes/step.h"

int move_lanes(idx n, lane_moments x, lane_move m, double limit, vec *work)
{
#define MOVE(size) lane_bits(move_sized(size, x, m, limit, work))
    FOR_SIZE(n, MOVE)
}

bool expect_lanes(idx n, idx p, lane_row r, lane_moments x, lane_sensor s, const vec *y)
{
#define EXPECT(size) expect_sized(size, p, r, x, s, y)
    FOR_SIZE(n, EXPECT)
}

int eliminate_lanes(idx n, idx p, lane_row r, lane_moments x, lane_sensor s, const vec *y, double limit)
{
#define ELIMINATE(size) lane_bits(eliminate_sized(size, p, r, x, s, y, limit))
    FOR_SIZE(n, ELIMINATE)
}

bool condition_lanes(idx n, idx p, lane_moments x, lane_row r)
{
#define CONDITION(size) condition_sized(size, p, x, r)
    FOR_SIZE(n, CONDITION)
}

void find_least_noise(idx n, idx p, vec *out, lane_sensor s, const lane_move *move, vec *work)
{
    vec *factor = work, *spread = work + triangle(p);
    EACH (j, p) {
        EACH (i, move ? n : 0) spread[i] = sum_products(n, splat(0), move->noise + i * n, s.observation + j * n);
        EACH (k, j + 1)
            factor[lower(j, k)] = sum_products(move ? n : 0, s.noise[j * p + k], spread, s.observation + k * n);
    }
    EACH (j, p) {
        out[j] = factor[lower(j, j)];
        for (idx k = j + 1; k < p; k++) {
            vec share = pick(out[j] > splat(0), factor[lower(k, j)] / out[j], splat(0));
            for (idx l = j + 1; l <= k; l++)
                factor[lower(k, l)] = sub_mul(factor[lower(k, l)], share, factor[lower(l, j)]);
        }
    }
}
