/* Opening a bank, and the calls that take no step. */
#include "bank/bank.h"

#include <stdlib.h>

#include "filter/lanes/distances.h"
#include "stream/stream.h"

void *pile_grow(pile *p, idx bytes)
{
    idx size = 2 * (p->used + bytes);
    char *at = realloc(p->at, (size_t)size);
    if (!at) return NULL;
    p->at = at, p->size = size, p->used += bytes;
    return at + p->used - bytes;
}

/* Find the flow, of the state and of a constant 1 if there is an offset, and leave the model at rest. */
static void open_flow(ka_bank *b)
{
    ka_model *model = &b->model;
    idx n = model->states, m = n + (model->state_offset.data != NULL);
    double *drift = take_doubles(&b->arena, 2 * m * m + n * n), *room = take_doubles(&b->arena, flow_room(m));
    if (b->arena.failed) return;
    double *intensity = drift + m * m, *identity = intensity + m * m;
    EACH (i, n) {
        if (model->transition.data) copy_exactly(n, drift + i * m, model->transition.data + i * n);
        if (model->process_cov.data) copy_exactly(n, intensity + i * m, model->process_cov.data + i * n);
        if (m > n) drift[i * m + n] = model->state_offset.data[i];
        identity[i * n + i] = 1;
    }
    b->flow = flow_open(m, drift, intensity, b->options.drift_rate, room);
    model->transition = (ka_array){identity};
    model->process_cov = model->state_offset = (ka_array){0};
}

static void open_lanes(ka_bank *b)
{
    const ka_model *model = &b->model;
    idx n = model->states, size = lane_moments_size(n) + model->inputs;
    b->moments = take_vectors(&b->arena, size);
    b->work = take_vectors(&b->arena, size + (b->options.continuous ? flow_work_size(&b->flow) : 0));
    if (!begin_lanes(b, NULL, NULL) || model->prior_flat.data || !(b->prior = take_doubles(&b->arena, size))) return;
    read_moments(&b->lanes, &model->prior_mean, &model->prior_cov, NULL, lane_moments_at(b->moments, n));
    EACH (i, size) b->prior[i] = LANE(b->moments[i], 0);
}

ka_bank *bank_open(const ka_model *model, const ka_bank_options *options)
{
    return bank_open_with(model, options, NULL);
}

ka_bank *bank_open_with(const ka_model *model, const ka_bank_options *options, const ka_nonlinear *nonlinear)
{
    ka_bank *b = calloc(1, sizeof *b);
    if (!b) return NULL;
    idx n = model->states;
    b->model = *model, b->options = *options;
    if (options->continuous) open_flow(b);
    b->is_lean = !nonlinear && lanes_suit_model(model, options->precision);
    b->words = b->is_lean ? lane_moments_size(n) + model->inputs : 1;
    if (b->is_lean && model->prior_flat.data && !model->inputs)
        b->opening_rows = least(MOST_OPENING_ROWS, b->words / (1 + model->outputs));
    store_open(&b->store, b->words);
    b->solo = (solo){b->model, {1, 0, options->precision, options->gemm}, .nonlinear = nonlinear};
    b->moves = take_doubles(&b->arena, n * (2 * n + 1));
    if (!nonlinear && n <= MOST_LANE_STATES) open_lanes(b);
    if (!b->arena.failed) return b;
    bank_close(b);
    return NULL;
}

void bank_close(ka_bank *b)
{
    if (!b) return;
    EACH (place, b->store.count)
        if (slot_at(&b->store, place)->form == HARD) free(hard_of(slot_at(&b->store, place)));
    store_close(&b->store);
    solo_close(&b->solo);
    free(b->spare.at), free(b->undo.at), free(b->made.at), free(b->replaced.at);
    arena_free(&b->arena);
    free(b);
}

int64_t bank_size(const ka_bank *b) { return b->store.count; }

static ka_status read_slot(ka_bank *b, const slot *own, const ka_holdings *out, idx i)
{
    idx n = b->model.states;
    standing at;
    const double *summary;
    if (out->keys) out->keys[i] = b->store.has_text ? own->key.text->length : own->key.number;
    if (out->texts) out->texts[i] = b->store.has_text ? own->key.text->bytes : NULL;
    if (out->times)
        ((instant *)out->times)[i] = own->has_time  ? own->time
                                     : b->tick != 0 ? (instant){.ticks = INT64_MIN}
                                                    : (instant){NAN};
    if (own->form == LEAN) {
        if (out->mean) copy_exactly(n, out->mean + i * n, own->numbers);
        EACH (j, out->cov ? n : 0)
            EACH (k, n) out->cov[(i * n + j) * n + k] = own->numbers[n + lower(j, k)];
    } else if (out->mean || out->cov) {
        if (!stand(b, own, &at, &summary)) return (ka_status){KA_NO_MEMORY};
        if (out->mean) copy_exactly(n, out->mean + i * n, summary);
        if (out->cov) copy_exactly(n * n, out->cov + i * n * n, summary + n);
    }
    if (!out->state) return (ka_status){KA_OK};
    ka_stream *s = stand(b, own, &at, &summary) ? solo_lend(&b->solo, at, false) : NULL;
    return s ? stream_state(s, out->state + i * KA_STATE_SIZE(n)) : (ka_status){KA_NO_MEMORY};
}

ka_status bank_read(ka_bank *b, const ka_keys *keys, const ka_holdings *out)
{
    bool needs_slots = out->mean || out->cov || out->times || out->state || out->keys || out->texts;
    EACH (i, count_of(b, keys)) {
        idx place = find_key(&b->store, keys, i);
        if (out->places) out->places[i] = place;
        if (!needs_slots) continue;
        ka_code code = place < 0 ? KA_UNKNOWN_KEY : read_slot(b, slot_at(&b->store, place), out, i).code;
        if (code != KA_OK) return (ka_status){code, i};
    }
    return (ka_status){KA_OK};
}

/* Put up to LANES keys' moments and last inputs in the bank's vectors. */
static bool pull_keys(ka_bank *b, slot *const *slots)
{
    idx n = b->model.states, size = lane_moments_size(n), k = b->model.inputs;
    const double *from[LANES];
    EACH (lane, LANES) from[lane] = slots[lane]->form == LEAN ? slots[lane]->numbers : (const double *)b->work;
    pull_lanes(size + k, b->moments, from, 0);
    EACH (lane, LANES) {
        standing at;
        const double *summary;
        if (slots[lane]->form == LEAN) continue;
        if (!stand(b, slots[lane], &at, &summary)) return false;
        lane_moments x = lane_moments_at(b->moments, n);
        EACH (i, n) {
            LANE(x.mean[i], lane) = summary[i], LANE(x.high[i], lane) = summary[n + i * n + i];
            EACH (j, i + 1) LANE(x.cov[lower(i, j)], lane) = summary[n + i * n + j];
        }
        EACH (j, k) LANE(b->moments[size + j], lane) = record_at((double *)at.record, at.shape).inputs[j];
    }
    return true;
}

static ka_status measure_tile(ka_bank *b, const ka_keys *keys, idx first, ka_array inputs, const ka_candidates *c,
                              const candidates *rows, solo *trials)
{
    idx items[LANES], count = count_of(b, keys), n = b->model.states;
    slot *slots[LANES];
    double *out[LANES];
    EACH (lane, LANES) {
        idx i = items[lane] = least(first + lane, count - 1), place = find_key(&b->store, keys, i);
        if (place < 0) return (ka_status){KA_UNKNOWN_KEY, i};
        slots[lane] = slot_at(&b->store, place), out[lane] = first + lane < count ? c->distances + i * c->count : NULL;
    }
    int sound = 0;
    if (rows) {
        vec *u = b->moments + lane_moments_size(n);
        if (!pull_keys(b, slots)) return (ka_status){KA_NO_MEMORY};
        if (inputs.data) read_items(&inputs, b->model.inputs, items, 0, u);
        sound = lane_model_read(&b->lanes, items, 0);
        sound &= lane_distances(rows, &b->lanes, lane_moments_at(b->moments, n), u, WATCHFUL_LIMIT, out);
    }
    EACH (lane, LANES) {
        if (!out[lane] || sound >> lane & 1) continue;
        standing at;
        const double *summary, *u = inputs.data ? inputs.data + items[lane] * inputs.per_series : NULL;
        ka_model own = c->coefficients ? model_of_item(c->coefficients, items[lane]) : b->model;
        if (!stand(b, slots[lane], &at, &summary)) return (ka_status){KA_NO_MEMORY};
        ka_code code = solo_distances(trials, at, c->coefficients ? &own : NULL, u, c, out[lane]).code;
        if (code != KA_OK) return (ka_status){code, items[lane]};
    }
    return (ka_status){KA_OK};
}

ka_status bank_distances(ka_bank *b, const ka_keys *keys, ka_array inputs, const ka_candidates *c)
{
    arena a = {0};
    candidates rows;
    solo trials = {b->solo.model, b->solo.options, true, b->solo.nonlinear};
    idx infinite = candidates_open(&rows, &a, c->rows, c->count, cells_of(b, c->coefficients));
    bool lanes = begin_lanes(b, c->coefficients, NULL);
    ka_status status = {a.failed ? KA_NO_MEMORY : infinite >= 0 ? KA_INFINITE_DATA : KA_OK, 0, infinite};
    for (idx first = 0; first < count_of(b, keys) && status.code == KA_OK; first += LANES)
        status = measure_tile(b, keys, first, inputs, c, lanes ? &rows : NULL, &trials);
    solo_close(&trials);
    arena_free(&a);
    return status;
}

ka_status bank_remove(ka_bank *b, const ka_keys *keys)
{
    key_store *s = &b->store;
    idx count = count_of(b, keys), marked = 0;
    idx *places = malloc((size_t)(count + 1) * sizeof(idx));
    if (!places) return (ka_status){KA_NO_MEMORY};
    for (; marked < count; marked++) {
        idx place = places[marked] = find_key(s, keys, marked);
        if (place < 0 || slot_at(s, place)->pending) break;
        slot_at(s, place)->pending = 1;
    }
    EACH (i, marked) {
        if (marked < count) slot_at(s, places[i])->pending = 0;
        /* The key that takes its place may be going too. */
        while (places[i] < s->count && slot_at(s, places[i])->pending) {
            if (slot_at(s, places[i])->form == HARD) free(hard_of(slot_at(s, places[i])));
            store_remove(s, places[i]);
        }
    }
    free(places);
    if (marked == count) store_shrink(s);
    return (ka_status){marked < count ? KA_UNKNOWN_KEY : KA_OK, marked};
}

int64_t bank_find_stale(ka_bank *b, ka_times before, int64_t *out)
{
    idx count = 0;
    instant limit = *(const instant *)before.data;
    double real_limit = before.tick != 0 ? (double)limit.ticks * before.tick : limit.real;
    EACH (place, b->store.count) {
        const slot *own = slot_at(&b->store, place);
        bool is_stale = b->tick == 0             ? own->time.real < real_limit
                        : b->tick == before.tick ? own->time.ticks < limit.ticks
                                                 : (double)own->time.ticks * b->tick < real_limit;
        if (!own->has_time || !is_stale) continue;
        if (out) out[count] = place;
        count++;
    }
    return count;
}
