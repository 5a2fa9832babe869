/* Halve the step until a series serves, then double back: W ← W + Φ W Φ', Φ ← Φ Φ. Each lane has its own step.
 *
 * A diagonal entry near 1 is carried as Φ - 1 too. Else the doublings that a fast state needs would ruin a slow one. */
#include "input/flow.h"

/* The longest step that is summed directly, in units of 1 / rate. Rounding then leaves a part to 13 terms. */
#define REACH 0.25

idx flow_room(idx n) { return 2 * (2 * n + 13) * n * n; }

ka_flow flow_open(idx n, const double *drift, const double *intensity, double rate, double *room)
{
    double norm = 0;
    EACH (i, n) {
        double sum = 0;
        EACH (j, n) sum += fabs(drift[i * n + j]);
        norm = larger(norm, sum);
    }
    bool is_given = rate > 0;
    rate = is_given ? rate : norm > 0 ? norm : 1;
    idx size = n * n, most_terms = flow_room(n) / 2 / size - 1; /* an entry's first may be as late as the (2 n - 1)th */
    double *powers = room, *spreads = room + (most_terms + 1) * size;
    EACH (i, size) powers[i] = drift[i] / rate, spreads[i] = intensity[i] / rate;
    for (idx terms = 1; terms < most_terms; terms++) {
        double *power = powers + terms * size, *spread = spreads + terms * size, *half = powers + most_terms * size;
        bool any = false;
        EACH (i, size) power[i] = half[i] = 0;
        EACH (i, n)
            EACH (k, n) {
                double share = powers[i * n + k] / (double)(terms + 1);
                EACH (j, share != 0 ? n : 0)
                    power[i * n + j] += share * (power - size)[k * n + j],
                        half[i * n + j] += share * (spread - size)[k * n + j];
            }
        EACH (i, size) spread[i] = half[i] + half[i % n * n + i / n], any |= power[i] != 0 || spread[i] != 0;
        if (!any) return (ka_flow){n, terms, powers, spreads, rate, is_given ? REACH : INFINITY};
    }
    return (ka_flow){n, most_terms, powers, spreads, rate, REACH};
}

typedef struct {
    vec *transition, *cov, *moved, *next; /* (n, n); of a covariance, both triangles */
    vec *excess;                          /* (n) the diagonal of Φ - I */
} lanes_of_flow;

INLINE void sum_series(const ka_flow *flow, idx n, lanes_of_flow f, vec time, bool with_cov)
{
    EACH (i, n * n) f.transition[i] = f.cov[i] = splat(0);
    for (idx term = flow->terms - 1; term >= 0; term--) {
        const double *powers = flow->powers + term * n * n, *spreads = flow->spreads + term * n * n;
        EACH (i, n * n) f.transition[i] = add_mul(splat(powers[i]), f.transition[i], time);
        EACH (i, with_cov ? n : 0)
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

/* Of a flow of m states, the first n. */
INLINE void flow_sized(const ka_flow *flow, idx m, idx n, idx count, const vec *lengths, vec *transitions, vec *covs,
                       vec *offsets, vec *work, const bool with_cov)
{
    vec small[4 * (4 * 4 + 1)];
    if (IS_CONSTANT(m)) work = small;
    lanes_of_flow f = {work, work + m * m, work + 2 * m * m, work + 3 * m * m, work + 4 * m * m};
    EACH (step, count) {
        vec time = lengths[step] * splat(flow->rate), halvings = splat(0);
        idx most_halvings = 0;
        for (mask halves; lane_bits(halves = (time > splat(flow->reach)) & (time < splat(INFINITY))); most_halvings++)
            halvings += pick(halves, splat(1), splat(0)), time *= pick(halves, splat(0.5), splat(1));
        sum_series(flow, m, f, time, with_cov);
        EACH (done, most_halvings) double_step(m, f, splat((double)done) < halvings);
        EACH (i, m) {
            if (i == n) break;
            EACH (j, m - 1) transitions[j] = f.transition[i * m + j];
            *(n < m ? offsets++ : transitions + m - 1) = f.transition[i * m + m - 1];
            transitions += n;
            EACH (j, with_cov ? m : 0)
                if (j < m - 1 || n == m) *covs++ = f.cov[i * m + j];
        }
    }
}

void flow_lanes(const ka_flow *flow, idx n, idx count, const vec *lengths, vec *transitions, vec *covs, vec *offsets,
                vec *work)
{
#define FLOW(m)                                                                                                        \
    covs ? flow_sized(flow, m, n, count, lengths, transitions, covs, offsets, work, true)                              \
         : flow_sized(flow, m, n, count, lengths, transitions, covs, offsets, work, false)
    switch (flow->states) {
    case 1: FLOW(1); break;
    case 2: FLOW(2); break;
    case 3: FLOW(3); break;
    case 4: FLOW(4); break;
    default: FLOW(flow->states);
    }
}

static void write_steps(idx size, idx first, idx count, double *out, const vec *entries)
{
    double *to[LANES];
    EACH (lane, LANES) to[lane] = lane < count ? out + (first + lane) * size : NULL;
    push_lanes(size, to, 0, entries);
}

ka_status flow_over(const ka_flow *flow, idx n, idx count, const double *lengths, double *transitions, double *covs,
                    double *offsets)
{
    vec small[128];
    arena a = {0};
    idx size = 2 * n * n + (flow->states > n ? n : 0), needed = size + flow_work_size(flow);
    vec *moves = needed <= 128 ? small : take_vectors(&a, needed);
    ka_status status = {a.failed ? KA_NO_MEMORY : KA_OK};
    for (idx first = 0; first < count && status.code == KA_OK; first += LANES) {
        idx lanes = least(LANES, count - first);
        vec own = load_some(lengths + first, lanes), check = splat(0);
        flow_lanes(flow, n, 1, &own, moves, moves + n * n, moves + 2 * n * n, moves + size);
        EACH (i, size) check = add_mul(check, moves[i], splat(0));
        if (RARELY(lane_bits(check != splat(0))))
            for (idx lane = lanes - 1; lane >= 0; lane--)
                if (LANE(check, lane) != 0) status = (ka_status){KA_OVERFLOW, 0, first + lane};
        write_steps(n * n, first, lanes, transitions, moves);
        write_steps(n * n, first, lanes, covs, moves + n * n);
        if (flow->states > n) write_steps(n, first, lanes, offsets, moves + 2 * n * n);
    }
    arena_free(&a);
    return status;
}
