/* A bank's events in vector lanes. */
#include "bank/bank.h"
#include "linalg/covariance.h"
#include "stream/gate.h"

/* These have the whole step in line. */
#define SHAPES(X) X(1, 1) X(2, 1) X(4, 2)
enum { MOST_INLINE = 24 };

bool begin_lanes(ka_bank *b, const ka_model *own, const ka_array *process_var)
{
    idx p = cells_of(b, own);
    if (!b->moments || p > MOST_LANE_CELLS) return false;
    if (p > b->lane_cells) lane_model_open(&b->lanes, &b->arena, &b->model, b->lane_cells = p);
    if (!b->arena.failed) lane_model_begin(&b->lanes, &b->model, own);
    if (!b->arena.failed && process_var && process_var->data) lane_model_use_variances(&b->lanes, process_var);
    if (b->options.continuous) b->lanes.move_pattern = NULL;
    return !b->arena.failed;
}

/* Write each lane's entries as its event's row of a result. */
INLINE void write_result(double *result, idx size, const idx *items, bool abreast, const vec *entries)
{
    if (!result) return;
    if (abreast && size == 1) {
        store(result + items[0], *entries);
    } else if (IS_CONSTANT(size) && size <= 2) {
        UNROLLED (lane, LANES)
            EACH (i, size) result[items[lane] * size + i] = ((const double *)entries)[i * LANES + lane];
    } else {
        double *to[LANES];
        UNROLLED (lane, LANES) to[lane] = result + items[lane] * size;
        push_lanes(size, to, 0, entries);
    }
}

/* Returns the lanes that kept their digits. */
INLINE int move(ka_bank *b, idx n, lane_moments x, const vec *inputs, const round_of_visits *visits, idx first,
                double limit)
{
    lane_model *m = &b->lanes;
    idx size = lane_moments_size(n);
    int moving = ALL_LANES;
    if (b->options.continuous) { /* one that stays has no time to move in */
        vec elapsed = load(visits->elapsed + first);
        if (!lane_bits(elapsed != splat(0))) return ALL_LANES;
        flow_lanes(&b->flow, n, 1, &elapsed, m->at[TRANSITION], m->at[PROCESS_COV], m->at[STATE_OFFSET], b->work);
    } else {
        UNROLLED (lane, LANES) moving ^= (visits->hows[first + lane] != MOVES) << lane;
        if (!moving) return ALL_LANES;
    }
    if (moving != ALL_LANES) copy_vectors(size, b->work, x.mean);
    int sound = LANES_MOVE(n, x, move_of(m, n, inputs), limit, m->work);
    EACH (i, moving != ALL_LANES ? size : 0) x.mean[i] = pick(lanes_in(moving), x.mean[i], b->work[i]);
    return sound | ~moving;
}

INLINE int take_sized(ka_bank *b, const ka_events *events, const round_of_visits *visits, idx first, idx n, idx p)
{
    lane_model *m = &b->lanes;
    const double limit = b->options.precision == KA_FAST ? RECKLESS_LIMIT : WATCHFUL_LIMIT;
    slot *const *slots = visits->slots + first;
    const idx *items = visits->events + first;
    double *numbers[LANES];
    int sound = 0;
    UNROLLED (lane, LANES) numbers[lane] = slots[lane]->numbers, sound |= (slots[lane]->form == LEAN) << lane;
    if (!sound) return 0;
    const bool abreast = first + LANES <= visits->count && items[LANES - 1] - items[0] == LANES - 1;
    vec own_row[MOST_INLINE], *inputs = b->moments + lane_moments_size(n),
                              *y = IS_CONSTANT(n) ? own_row + lane_row_size(n, p) : m->cells;
    lane_moments x = lane_moments_at(b->moments, n);
    lane_row r = lane_row_at(IS_CONSTANT(n) ? own_row : m->row, n, p);
    EACH (lane, RARELY(sound != ALL_LANES) ? LANES : 0)
        if (!(sound >> lane & 1))
            numbers[lane] = (double *)b->work; /* an address may be as slow as a subnormal number */
    pull_lanes(b->words, b->moments, (const double *const *)numbers, 0);
    sound &= m->varying ? lane_model_read(m, items, 0) : m->valid;
    if (m->k && events->inputs.data && !events->rows) read_items(&events->inputs, m->k, items, 0, inputs);
    sound &= move(b, n, x, inputs, visits, first, limit);
    if (m->k && events->inputs.data) read_items(&events->inputs, m->k, items, 0, inputs);

    vec run = splat(0);
    int rejected = 0;
    if (events->rows || events->innovation || events->innovation_cov || events->loglike) {
        lane_sensor sensor = sensor_of(m, p, inputs);
        lane_deviance total = {splat(0), splat(1)};
        EACH (j, p) {
            y[j] = splat(NAN);
            if (events->rows && abreast && p == 1) y[j] = load(events->rows + items[0]);
            else if (events->rows)
                UNROLLED (lane, LANES) LANE(y[j], lane) = events->rows[items[lane] * p + j];
        }
        LANES_EXPECT(n, p, r, x, sensor, y);
        write_result(events->innovation, p, items, abreast, r.error);
        if (events->innovation_cov) write_square(p, m->work, r.factor);
        write_result(events->innovation_cov, p * p, items, abreast, m->work);
        sound &= LANES_ELIMINATE(n, p, r, x, sensor, y, limit);
        if (events->gate) {
            UNROLLED (lane, LANES) LANE(run, lane) = slots[lane]->run;
            rejected = lane_bits(gate_lanes(p, r, events->gate, b->options.recover, &run, &sound));
        }
        add_row_deviance(p, &total, r);
        vec loglike = splat(0) - lane_deviance_value(total) / splat(2);
        write_result(events->loglike, 1, items, abreast, &loglike);
        LANES_CONDITION(n, p, x, r);
    } else {
        lane_sensor sensor = sensor_of(m, p, inputs);
        EACH (j, p) sound &= lane_bits(has_enough_noise(j, rounding_of_cell(n, p, j, x, sensor), sensor, limit));
    }
    sound &= can_report(n, x, limit);

    write_result(events->mean, n, items, abreast, x.mean);
    if (events->cov) write_square(n, m->work, x.cov);
    write_result(events->cov, n * n, items, abreast, m->work);
    EACH (i, events->var ? n : 0) m->work[i] = x.cov[lower(i, i)];
    write_result(events->var, n, items, abreast, m->work);
    EACH (lane, sound != ALL_LANES || (events->gate && events->rows) ? LANES : 0) {
        if (!(sound >> lane & 1)) numbers[lane] = NULL;
        else if (events->gate && events->rows) slots[lane]->run = (uint32_t)smaller(LANE(run, lane), UINT32_MAX);
        if ((rejected & sound) >> lane & 1 && events->rejected) events->rejected[items[lane]] = true;
    }
    push_lanes(b->words, numbers, 0, b->moments);
    return sound;
}

int take_in_lanes(ka_bank *b, const ka_events *events, const round_of_visits *visits, idx first)
{
#define CHOOSE(N, P)                                                                                                   \
    if (b->lanes.n == N && b->lanes.p == P) return take_sized(b, events, visits, first, N, P);
    SHAPES(CHOOSE)
    return take_sized(b, events, visits, first, b->lanes.n, b->lanes.p);
}

void make_lean(const ka_bank *b, slot *own, const double *mean, const double *cov, const fast_state *range)
{
    idx n = b->model.states;
    double *high = own->numbers + n + triangle(n), *low = high + n;
    own->form = LEAN;
    copy_exactly(n, own->numbers, mean);
    EACH (i, n) {
        double variance = cov[i * n + i];
        copy_exactly(i + 1, own->numbers + n + triangle(i), cov + i * n);
        if (n > 1)
            high[i] = range ? range->high[i] : variance, low[i] = range          ? range->low[i]
                                                                  : variance > 0 ? variance
                                                                                 : INFINITY;
    }
}

bool set_lean(ka_bank *b, const ka_events *events, const visit *v)
{
    idx n = b->model.states;
    slot *own = v->slot;
    const double *mean = events->set_mean.data + v->event * events->set_mean.per_series;
    const double *cov = events->set_cov.data + v->event * events->set_cov.per_series;
    if (!are_moments(n, mean, cov, b->lanes.scalars)) return false;
    const double *last = own->form == HARD ? record_at(hard_of(own)->numbers, hard_of(own)->shape).inputs : NULL;
    EACH (j, own->form == LEAN ? 0 : b->model.inputs) own->numbers[lane_moments_size(n) + j] = last ? last[j] : 0;
    make_lean(b, own, mean, cov, NULL);
    own->run = 0;
    return true;
}
