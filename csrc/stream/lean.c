#include "stream/lean.h"

#include "stream/gate.h"

/* These have the whole step in line. */
#define SHAPES(X) X(1, 1) X(2, 1) X(2, 2)
enum { MOST_INLINE = 24 };
/* A lean tile holds no larger number. */
#define TAME 1e40

typedef struct {
    vec *moments;
    lane_deviance *total;
    vec *cells, *inputs;
    vec *rejected, *run, *is_blank; /* apart from the rest, since most streams have no gate */
} lean_tile;

INLINE idx lean_size(idx n, idx p, idx k) { return lane_moments_size(n) + 2 + p + k; }

INLINE lean_tile tile_at(const ka_stream *s, int copy, idx tile, idx n, idx p)
{
    vec *at = s->lean.tiles[copy] + tile * s->lean.size, *row = at + lane_moments_size(n) + 2;
    vec *gate = s->lean.tiles[copy] + s->lean.count * s->lean.size + 3 * tile;
    return (lean_tile){at, (lane_deviance *)(row - 2), row, row + p, gate, gate + 1, gate + 2};
}

void lean_open(ka_stream *s)
{
    const ka_model *model = &s->model;
    lean_tiles *l = &s->lean;
    idx n = model->states, p = model->outputs;
    if (s->options.series < 2 || s->options.lag || !lanes_suit_model(model, s->options.precision)) return;
    l->count = padded(s->options.series) / LANES, l->size = lean_size(n, p, model->inputs);
    EACH (copy, COPIES) {
        l->tiles[copy] = arena_take_unzeroed(&s->arena, l->count * (l->size + 3), sizeof(vec));
        l->is_lean[copy] = arena_take(&s->arena, l->count, sizeof(bool));
    }
    lane_model_open(&l->model, &s->arena, model, p);
    l->work = take_vectors(&s->arena, 3 * l->size + most(n, p) * most(n, p));
    if (!s->arena.failed) lane_model_begin(&l->model, model, NULL);
}

bool lean_begin(ka_stream *s, const ka_rows *rows)
{
    const ka_model *own = rows->coefficients;
    if (!s->lean.count || rows->action >= KA_SET || (s->steps == 0 && s->model.prior_flat.data)) return false;
    EACH (which, own ? COEFFICIENTS : 0)
        if (!is_of_move(which) && coefficient_of(own, which)->data) return false;
    if (own) lane_model_begin(&s->lean.model, &s->model, own);
    return true;
}

void lean_end(ka_stream *s)
{
    if (s->lean.count && s->lean.model.brought) lane_model_begin(&s->lean.model, &s->model, NULL);
}

/* The last tile's spare lanes repeat its last series. */
static void series_of_tile(const ka_stream *s, idx tile, idx *items)
{
    UNROLLED (lane, LANES) items[lane] = least(tile * LANES + lane, s->options.series - 1);
}

static int read_coefficients(ka_stream *s, idx tile, idx step)
{
    idx items[LANES];
    series_of_tile(s, tile, items);
    return lane_model_read(&s->lean.model, items, step);
}

INLINE void write_lanes(const ka_stream *s, idx tile, idx size, idx stride, double *out, const vec *entries)
{
    double *to[LANES];
    if (stride == 1 && (tile + 1) * LANES <= s->options.series) {
        store(out + tile * LANES, *entries);
        return;
    }
    EACH (lane, LANES) to[lane] = tile * LANES + lane < s->options.series ? out + (tile * LANES + lane) * stride : NULL;
    push_lanes(size, to, 0, entries);
}

static NOINLINE vec gather_cell(const ka_stream *s, const ka_data *data, idx tile, idx i, idx j)
{
    vec y = splat(NAN);
    EACH (lane, data->cells ? LANES : 0) {
        const char *at = data->cells + least(tile * LANES + lane, s->options.series - 1) * data->per_series +
                         i * data->per_step + j * data->per_cell;
        LANE(y, lane) = data->single ? *(const float *)at : *(const double *)at;
    }
    return y;
}

INLINE vec read_cell(const ka_stream *s, const ka_data *data, idx tile, idx i, idx j)
{
    if (!data->cells || (tile + 1) * LANES > s->options.series) return gather_cell(s, data, tile, i, j);
    const char *at = data->cells + tile * LANES * data->per_series + i * data->per_step + j * data->per_cell;
    if (data->single)
        return data->per_series == sizeof(float) ? load_floats((const float *)at) : gather_cell(s, data, tile, i, j);
    if (data->per_series == sizeof(double)) return load((const double *)at);
    vec y = splat(0);
    UNROLLED (lane, LANES) LANE(y, lane) = *(const double *)(at + lane * data->per_series);
    return y;
}

/* Copy a tile's moments to x, and find what its row does to them. `y` (p) is room. Returns the sound lanes. */
INLINE int weigh_last_row(const ka_stream *s, idx n, idx p, lean_tile t, lane_moments x, lane_row r, vec *y,
                          double limit)
{
    lane_sensor sensor = sensor_of(&s->lean.model, p, t.inputs);
    copy_vectors(lane_moments_size(n), x.mean, t.moments);
    EACH (j, p) y[j] = s->gated ? pick(*t.is_blank != splat(0), splat(NAN), t.cells[j]) : t.cells[j];
    LANES_EXPECT(n, p, r, x, sensor, y);
    return LANES_ELIMINATE(n, p, r, x, sensor, y, limit);
}

static NOINLINE void report_rows(const ka_stream *s, const ka_rows *rows, idx tile, idx i, const vec *moments,
                                 int rejected)
{
    idx n = s->model.states, steps = rows->data.steps;
    if (rows->mean) write_lanes(s, tile, n, steps * n, rows->mean + i * n, moments);
    if (rows->cov) {
        write_square(n, s->lean.model.work, moments + n);
        write_lanes(s, tile, n * n, steps * n * n, rows->cov + i * n * n, s->lean.model.work);
    }
    EACH (lane, rows->rejected ? least(LANES, s->options.series - tile * LANES) : 0)
        rows->rejected[(tile * LANES + lane) * steps + i] = rejected >> lane & 1;
}

INLINE int cells_are_tame(idx p, const vec *y)
{
    int wild = 0;
    EACH (j, p) wild |= lane_bits(magnitude(y[j]) >= splat(TAME));
    return ALL_LANES & ~wild;
}

INLINE int is_tame(idx n, lane_moments x)
{
    mask tame = every_lane();
    EACH (i, n) tame &= (magnitude(x.mean[i]) < splat(TAME)) & (x.high[i] < splat(TAME));
    return lane_bits(tame);
}

/* x and `total` after a tile's row. */
INLINE void finish_row(const ka_stream *s, idx n, idx p, lean_tile t, lane_moments x, lane_row r, vec *y,
                       lane_deviance *total)
{
    *total = *t.total;
    weigh_last_row(s, n, p, t, x, r, y, 1);
    add_row_deviance(p, total, r);
    LANES_CONDITION(n, p, x, r);
}

static bool extend_tile(ka_stream *s, const ka_rows *rows, idx tile)
{
    lane_model *m = &s->lean.model;
    const ka_data *data = &rows->data;
    const idx n = m->n, p = m->p, k = m->k, count = data->steps;
    const double limit = s->machine->engine.fast.limit;
    const entrance how = entrance_of(s, rows->action);
    lean_tile old = tile_at(s, s->now, tile, n, p), new = tile_at(s, s->next, tile, n, p);
    vec *y = s->lean.work + lane_moments_size(n);
    lane_moments x = lane_moments_at(s->lean.work, n);
    lane_row r = lane_row_at(m->row, n, p);
    lane_deviance total = {splat(0), splat(1)};
    idx items[LANES];
    series_of_tile(s, tile, items);
    int sound = m->varying ? lane_model_read(m, items, 0) : m->valid;
    if (how == STARTS) read_moments(m, &s->model.prior_mean, &s->model.prior_cov, items, x);
    else finish_row(s, n, p, old, x, r, y, &total);
    EACH (j, k) new.inputs[j] = how == STARTS ? splat(0) : old.inputs[j];
    if (s->gated)
        *new.rejected = how == STARTS ? splat(0) : *old.rejected, *new.run = how == STARTS ? splat(0) : *old.run;
    EACH (i, count) {
        if (i && m->varying) sound &= lane_model_read(m, items, i);
        if (k && data->inputs.data && !data->cells) read_items(&data->inputs, k, items, i, new.inputs);
        if (i || how == MOVES) sound &= move_lanes(n, x, move_of(m, n, new.inputs), limit, m->work);
        if (k && data->inputs.data) read_items(&data->inputs, k, items, i, new.inputs);
        EACH (j, p) y[j] = read_cell(s, data, tile, i, j);
        if (i == count - 1) {
            copy_vectors(lane_moments_size(n), new.moments, x.mean), copy_vectors(p, new.cells, y);
            *new.total = total;
            sound &= is_tame(n, x) & cells_are_tame(p, y);
        }
        lane_sensor sensor = sensor_of(m, p, new.inputs);
        expect_lanes(n, p, r, x, sensor, y);
        sound &= eliminate_lanes(n, p, r, x, sensor, y, limit);
        mask outlier = splat(0) != splat(0);
        if (rows->gate) outlier = gate_lanes(p, r, rows->gate, rows->recover, new.run, &sound);
        if (s->gated) *new.is_blank = pick(outlier, splat(1), splat(0)), *new.rejected += *new.is_blank;
        if (i < count - 1) add_row_deviance(p, &total, r);
        condition_lanes(n, p, x, r);
        if ((sound &= can_report(n, x, limit)) != ALL_LANES) return false;
        if (rows->mean || rows->cov || rows->rejected) report_rows(s, rows, tile, i, x.mean, lane_bits(outlier));
    }
    return true;
}

/* The same for a row that is taken in place. A tile is written only once it is sound. */
INLINE idx step_tiles(const ka_stream *stream, const ka_data *given, idx tile, idx end, idx n, idx p, const bool starts)
{
    ka_stream own = *stream, *s = &own; /* copies, so that the compiler knows that no store changes them */
    const ka_data data = *given;
    const double limit = s->machine->engine.fast.limit;
    lane_model *m = &s->lean.model;
    vec room[4 * MOST_INLINE], *moments = IS_CONSTANT(n) ? room : s->lean.work, *y = moments + lane_moments_size(n);
    vec *before = y + p, *prior = IS_CONSTANT(n) ? room + 3 * MOST_INLINE : before + lane_moments_size(n);
    lane_moments x = lane_moments_at(moments, n);
    lane_row r = lane_row_at(IS_CONSTANT(n) ? room + 2 * MOST_INLINE : m->row, n, p);
    const vec most_size = *m->least_noise * splat(limit);
    s->gated = false, m->k = 0;
    if (starts)
        read_moments(&stream->lean.model, &s->model.prior_mean, &s->model.prior_cov, NULL,
                     lane_moments_at(stream->lean.work, n));
    if (starts) copy_vectors(lane_moments_size(n), prior, stream->lean.work);
    for (; tile < end && (starts || s->lean.is_lean[s->now][tile]); tile++) {
        lean_tile t = tile_at(s, s->next, tile, n, p);
        lane_deviance total = {splat(0), splat(1)};
        int sound = ALL_LANES;
        if (starts) copy_vectors(lane_moments_size(n), moments, prior);
        else finish_row(s, n, p, t, x, r, y, &total), sound = LANES_MOVE(n, x, move_of(m, n, NULL), limit, m->work);
        copy_vectors(lane_moments_size(n), before, moments);
        EACH (j, p) y[j] = read_cell(stream, &data, tile, 0, j);
        if (n == 1 && p == 1) { /* with tame coefficients the rest of the watch follows from this */
            vec size = rounding_of_cell(n, p, 0, x, sensor_of(m, p, NULL));
            sound = lane_bits((size < most_size) & (magnitude(*x.mean) < splat(TAME)) & (*x.cov < splat(TAME)));
        } else {
            LANES_EXPECT(n, p, r, x, sensor_of(m, p, NULL), y);
            sound &= is_tame(n, x) & LANES_ELIMINATE(n, p, r, x, sensor_of(m, p, NULL), y, limit);
        }
        if (n > 1) LANES_CONDITION(n, p, x, r), sound &= can_report(n, x, limit);
        if (RARELY(sound != ALL_LANES)) break;
        copy_vectors(lane_moments_size(n), t.moments, before), copy_vectors(p, t.cells, y);
        *t.total = total;
    }
    return tile;
}

static bool has_tame_coefficients(const lane_model *m)
{
    bool tame = m->valid == ALL_LANES;
    EACH (which, STATE_INPUT)
        if (which != CROSS_COV)
            tame &= all_below(LANES * entries_of(which, m->n, m->p, 0), (const double *)m->at[which], TAME, false);
    EACH (j, m->p) tame &= LANE(m->least_noise[j], 0) > 1 / TAME;
    return tame;
}

static bool has_tame_cells(const ka_data *data, idx count, idx p)
{
    idx size = data->single ? sizeof(float) : sizeof(double);
    bool contiguous =
        data->cells && !data->single && data->per_series == p * size && (p == 1 || data->per_cell == size);
    return contiguous && all_below(count * p, (const double *)data->cells, TAME, true);
}

bool lean_cannot_fail(ka_stream *s, const ka_rows *rows)
{
    const lane_model *m = &s->lean.model;
    entrance how = entrance_of(s, rows->action);
    bool has_one_prior = !s->model.prior_mean.per_series && !s->model.prior_cov.per_series;
    bool plain = rows->data.steps == 1 && (how == MOVES || (how == STARTS && has_one_prior)) && !s->gated && !m->k &&
                 !m->varying && !rows->mean && !rows->cov && !rows->rejected;
    return plain && has_tame_coefficients(m) && has_tame_cells(&rows->data, s->options.series, m->p) &&
           engine_open_careful(&s->machine->engine);
}

static idx step_in_place(const ka_stream *s, const ka_data *data, idx first, idx end)
{
    idx n = s->model.states, p = s->model.outputs;
#define CHOOSE(N, P)                                                                                                   \
    if (n == N && p == P)                                                                                              \
        return s->steps ? step_tiles(s, data, first, end, N, P, false) : step_tiles(s, data, first, end, N, P, true);
    SHAPES(CHOOSE)
    return step_tiles(s, data, first, end, n, p, s->steps == 0);
}

idx lean_extend(ka_stream *s, const ka_rows *rows, idx first, idx end, bool in_place)
{
    idx tile = in_place ? step_in_place(s, &rows->data, first, end) : first;
    while (!in_place && tile < end && (s->steps == 0 || s->lean.is_lean[s->now][tile]) && extend_tile(s, rows, tile))
        tile++;
    memset(s->lean.is_lean[s->next] + first, true, (size_t)(tile - first));
    return tile;
}

void lane_to_state(idx n, lane_moments x, idx lane, fast_state to)
{
    EACH (i, n) {
        to.mean[i] = LANE(x.mean[i], lane), to.high[i] = LANE(x.high[i], lane), to.low[i] = LANE(x.low[i], lane);
        EACH (j, n) to.cov[i * n + j] = LANE(x.cov[lower(i, j)], lane);
    }
    if (n == 1 && *to.low == 0) *to.low = INFINITY;
}

void state_to_lane(idx n, lane_moments x, idx lane, fast_state from)
{
    EACH (i, n) {
        LANE(x.mean[i], lane) = from.mean[i], LANE(x.high[i], lane) = from.high[i], LANE(x.low[i], lane) = from.low[i];
        EACH (j, i + 1) LANE(x.cov[lower(i, j)], lane) = from.cov[i * n + j];
    }
}

void lean_to_record(const ka_stream *s, int copy, idx index, double *at)
{
    idx n = s->model.states, p = s->model.outputs, lane = index % LANES;
    record_shape shape = s->machine->shape;
    lean_tile t = tile_at(s, copy, index / LANES, n, p);
    record r = record_at(at, shape);
    memset(at, 0, (size_t)KA_STATE_SIZE(n) * sizeof(double));
    fast_state state = new_fast_state(r.state, n, s->steps - 1);
    lane_to_state(n, lane_moments_at(t.moments, n), lane, state);
    *state.total = (deviance){LANE(t.total->sum, lane), LANE(t.total->product, lane)};
    *r.rejected = s->gated ? LANE(*t.rejected, lane) : 0, *r.run = s->gated ? LANE(*t.run, lane) : 0, *r.exact = 0;
    EACH (j, shape.p) {
        r.given[j] = j < p ? LANE(t.cells[j], lane) : NAN;
        r.cells[j] = s->gated && LANE(*t.is_blank, lane) != 0 ? NAN : r.given[j];
    }
    EACH (j, shape.k) r.inputs[j] = LANE(t.inputs[j], lane);
    if (shape.own) record_row(r, shape, &(series){0}, 0, &(series){&s->model, .index = index}, 0, NULL);
}

void lean_open_gate(ka_stream *s)
{
    EACH (copy, COPIES)
        EACH (i, 3 * s->lean.count) s->lean.tiles[copy][s->lean.count * s->lean.size + i] = splat(0);
}

void lean_from_records(ka_stream *s, int copy, idx tile)
{
    const machine *m = s->machine;
    idx n = s->model.states, p = s->model.outputs, items[LANES];
    lean_tile t = tile_at(s, copy, tile, n, p);
    s->lean.is_lean[copy][tile] = false;
    series_of_tile(s, tile, items);
    EACH (lane, LANES) {
        record r = record_of(m, copy, items[lane]);
        if (!is_fast_state(r.state) || !record_is_plain(r, m->shape, &(series){&s->model, .index = items[lane]}))
            return;
        fast_state state = fast_state_in(r.state, n);
        state_to_lane(n, lane_moments_at(t.moments, n), lane, state);
        deviance total = state.total->product > 0.5 && state.total->product < 2
                             ? *state.total
                             : (deviance){deviance_value(*state.total), 1};
        LANE(t.total->sum, lane) = total.sum, LANE(t.total->product, lane) = total.product;
        bool is_blank = false;
        EACH (j, p) LANE(t.cells[j], lane) = r.given[j], is_blank |= isnan(r.cells[j]) && !isnan(r.given[j]);
        EACH (j, m->shape.k) LANE(t.inputs[j], lane) = r.inputs[j];
        if (s->gated)
            LANE(*t.rejected, lane) = *r.rejected, LANE(*t.run, lane) = *r.run, LANE(*t.is_blank, lane) = is_blank;
    }
    lane_moments x = lane_moments_at(s->lean.work, n);
    lane_row r = lane_row_at(s->lean.model.row, n, p);
    double limit = m->engine.fast.limit;
    read_coefficients(s, tile, 0);
    int sound = weigh_last_row(s, n, p, t, x, r, s->lean.work + lane_moments_size(n), limit);
    sound &= is_tame(n, x) & cells_are_tame(p, t.cells);
    condition_lanes(n, p, x, r);
    s->lean.is_lean[copy][tile] = (sound & can_report(n, x, limit)) == ALL_LANES;
}

/* out (n, p) = P C' F⁻¹ */
static void find_gain(idx n, idx p, lane_row r, vec *out)
{
    for (idx j = p - 1; j >= 0; j--)
        EACH (i, n) {
            vec sum = r.spread[j * n + i] * r.precision[j];
            for (idx k = j + 1; k < p; k++) sum = sub_mul(sum, r.factor[lower(k, j)], out[i * p + k]);
            out[i * p + j] = sum;
        }
}

INLINE void read_tile(ka_stream *s, int copy, idx tile, ka_reading reading, idx stride, double *out, idx n, idx p)
{
    lean_tile t = tile_at(s, copy, tile, n, p);
    vec own[MOST_INLINE], *moments = IS_CONSTANT(n) ? own : s->lean.work, *result = s->lean.work + s->lean.size;
    vec own_row[MOST_INLINE];
    lane_moments x = lane_moments_at(moments, n);
    lane_row r = lane_row_at(IS_CONSTANT(n) ? own_row : s->lean.model.row, n, p);
    lane_deviance total = *t.total;
    if (s->lean.model.varying) read_coefficients(s, tile, 0);
    weigh_last_row(s, n, p, t, x, r, moments + lane_moments_size(n), 1);
    if (reading == KA_READ_INNOVATION || reading == KA_READ_INNOVATION_COV)
        LANES_EXPECT(n, p, r, x, sensor_of(&s->lean.model, p, t.inputs), t.cells);
    if (reading == KA_READ_MEAN || reading == KA_READ_COV) LANES_CONDITION(n, p, x, r);
    idx size = 1;
    switch (reading) {
    case KA_READ_LOGLIKE:
        add_row_deviance(p, &total, r), *result = splat(0) - lane_deviance_value(total) / splat(2);
        break;
    case KA_READ_REJECTED: *result = s->gated ? *t.rejected : splat(0); break;
    case KA_READ_MEAN: copy_vectors(size = n, result, x.mean); break;
    case KA_READ_COV: write_square(n, result, x.cov), size = n * n; break;
    case KA_READ_INNOVATION: copy_vectors(size = p, result, r.error); break;
    case KA_READ_INNOVATION_COV: write_square(p, result, r.factor), size = p * p; break;
    case KA_READ_GAIN: find_gain(n, p, r, result), size = n * p; break;
    }
    write_lanes(s, tile, size, stride, out, result);
}

INLINE idx read_tiles(ka_stream *s, int copy, idx tile, idx end, ka_reading reading, idx stride, double *out, idx n,
                      idx p)
{
    const bool *is_lean = s->lean.is_lean[copy];
    if (reading == KA_READ_MEAN && IS_CONSTANT(n)) /* as often as there are rows */
        while (tile < end && is_lean[tile]) read_tile(s, copy, tile++, KA_READ_MEAN, stride, out, n, p);
    while (tile < end && is_lean[tile]) read_tile(s, copy, tile++, reading, stride, out, n, p);
    return tile;
}

idx lean_read(ka_stream *s, int copy, idx first, idx end, ka_reading reading, idx stride, double *out)
{
    idx n = s->model.states, p = s->model.outputs;
#define READ(N, P)                                                                                                     \
    if (n == N && p == P) return read_tiles(s, copy, first, end, reading, stride, out, N, P);
    SHAPES(READ)
    return read_tiles(s, copy, first, end, reading, stride, out, n, p);
}
