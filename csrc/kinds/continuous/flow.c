/* Halve the step until a series serves, then double back: W ← W + Φ W Φ', Φ ← Φ Φ. Each lane has its own step.
 *
 * A diagonal entry near 1 is carried as Φ - 1 too. Else the doublings that a fast state needs would ruin a slow one. */
#include "kinds/continuous/flow.h"

#include "linalg/arena.h"

typedef struct {
    vec *transition, *cov, *moved, *next; /* (n, n); of a covariance, both triangles */
    vec *excess;                          /* (n) the diagonal of Φ - I */
} lanes_of_flow;

INLINE void sum_series(const ka_flow *flow, idx n, lanes_of_flow f, vec time)
{
    EACH (i, n * n) f.transition[i] = f.cov[i] = splat(0);
    for (idx term = flow->terms - 1; term >= 0; term--) {
        const double *powers = flow->powers + term * n * n, *spreads = flow->spreads + term * n * n;
        EACH (i, n * n) f.transition[i] = add_mul(splat(powers[i]), f.transition[i], time);
        EACH (i, n)
            EACH (j, i + 1) f.cov[i * n + j] = add_mul(splat(spreads[i * n + j]), f.cov[i * n + j], time);
    }
    EACH (i, n) {
        EACH (j, n) f.transition[i * n + j] *= time;
        EACH (j, i + 1) f.cov[j * n + i] = f.cov[i * n + j] *= time;
        f.excess[i] = f.transition[i * n + i];
        f.transition[i * n + i] += splat(1);
    }
}

INLINE void double_step(idx n, lanes_of_flow f, mask active)
{
    EACH (i, n)
        EACH (j, n) {
            vec moved = splat(0), next = splat(0);
            EACH (k, n) {
                moved = add_mul(moved, f.transition[i * n + k], f.cov[k * n + j]);
                if (i != j || k != i) next = add_mul(next, f.transition[i * n + k], f.transition[k * n + j]);
            }
            f.moved[i * n + j] = moved, f.next[i * n + j] = next;
        }
    EACH (i, n) {
        EACH (j, i + 1) {
            vec sum = f.cov[i * n + j];
            EACH (k, n) sum = add_mul(sum, f.moved[i * n + k], f.transition[j * n + k]);
            f.cov[j * n + i] = f.cov[i * n + j] = pick(active, sum, f.cov[i * n + j]);
        }
        vec own = f.transition[i * n + i], others = f.next[i * n + i], whole = add_mul(others, own, own);
        vec excess = add_mul(others, f.excess[i], f.excess[i] + splat(2));
        mask near_one = magnitude(excess) < splat(0.5);
        f.next[i * n + i] = pick(near_one, excess + splat(1), whole);
        f.excess[i] = pick(active, pick(near_one, excess, whole - splat(1)), f.excess[i]);
    }
    EACH (i, n * n) f.transition[i] = pick(active, f.next[i], f.transition[i]);
}

/* out (lanes, size) */
INLINE void write_lanes(idx size, idx lanes, double *out, const vec *entries)
{
    for (idx first = 0; first < size; first += LANES) {
        vec block[LANES];
        UNROLLED (i, LANES) block[i] = first + i < size ? entries[first + i] : splat(0);
        transpose_lanes(block);
        UNROLLED (lane, LANES)
            if (lane < lanes) store_some(out + lane * size + first, least(LANES, size - first), block[lane]);
    }
}

/* Returns the first step that overflows, or -1. */
INLINE idx flow_steps(const ka_flow *flow, idx n, vec *work, idx count, const double *lengths, double *transitions,
                      double *covs)
{
    lanes_of_flow f = {work, work + n * n, work + 2 * n * n, work + 3 * n * n, work + 4 * n * n};
    for (idx first = 0; first < count; first += LANES) {
        idx lanes = least(LANES, count - first), most_halvings = 0;
        vec time = load_some(lengths + first, lanes) * splat(flow->rate), halvings = splat(0), check = splat(0);
        double longest = 0;
        EACH (lane, lanes) longest = larger(lengths[first + lane], longest);
        for (longest = smaller(longest * flow->rate, DBL_MAX); longest > flow->reach; longest /= 2, most_halvings++) {
            mask halves = time > splat(flow->reach);
            halvings += pick(halves, splat(1), splat(0)), time *= pick(halves, splat(0.5), splat(1));
        }
        sum_series(flow, n, f, time);
        for (idx done = 0; done < most_halvings; done++) double_step(n, f, splat((double)done) < halvings);
        EACH (i, n * n) check = add_mul(add_mul(check, f.transition[i], splat(0)), f.cov[i], splat(0));
        if (RARELY(sum_lanes(check) != 0))
            EACH (lane, lanes)
                if (LANE(check, lane) != 0) return first + lane;
        write_lanes(n * n, lanes, transitions + first * n * n, f.transition);
        write_lanes(n * n, lanes, covs + first * n * n, f.cov);
    }
    return -1;
}

static idx flow_of_size(const ka_flow *flow, vec *work, idx count, const double *lengths, double *transitions,
                        double *covs)
{
    vec small[4 * 4 * 4 + 4];
    switch (flow->states) {
    case 1: return flow_steps(flow, 1, small, count, lengths, transitions, covs);
    case 2: return flow_steps(flow, 2, small, count, lengths, transitions, covs);
    case 3: return flow_steps(flow, 3, small, count, lengths, transitions, covs);
    case 4: return flow_steps(flow, 4, small, count, lengths, transitions, covs);
    default: return flow_steps(flow, flow->states, work, count, lengths, transitions, covs);
    }
}

ka_status flow_over(const ka_flow *flow, idx count, const double *lengths, double *transitions, double *covs)
{
    arena a = {0};
    idx n = flow->states;
    vec *work = n > 4 ? arena_take(&a, 4 * n * n + n, sizeof(vec)) : NULL;
    if (a.failed) return (ka_status){KA_NO_MEMORY, 0, 0};
    idx overflow = flow_of_size(flow, work, count, lengths, transitions, covs);
    arena_free(&a);
    return (ka_status){overflow < 0 ? KA_OK : KA_OVERFLOW, 0, overflow};
}
