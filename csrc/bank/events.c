/* A call's events: find their keys, order them so that no tile has a key twice, and undo them all if one fails. */
#include <stdlib.h>

#include "bank/bank.h"
#include "base/interruption.h"

enum { AHEAD = 4 * CHUNK, STRIDE = 32, KEPT_BYTES = 1 << 24, CACHED_BYTES = 1 << 19 };

typedef struct {
    ka_bank *bank;
    const ka_events *events;
    idx keys_before, count;
    bool lanes;
    ka_status status;
    /* Memory is slow, and takes few requests at a time. So while one chunk is taken, the next one's slots are fetched
     * bit by bit, and the table's entries for the one after. */
    idx hashed, guessed;
    uint32_t tags[AHEAD];
    slot *guesses[AHEAD]; /* that of a key with that tag, or NULL */
} call;

static bool fail(call *c, ka_code code, idx event)
{
    c->status = (ka_status){code, event};
    return false;
}

/* Up to this event. */
static void look_ahead(call *c, idx end)
{
    const key_store s = c->bank->store;
    const ka_keys keys = c->events->keys;
    const size_t last = ((size_t)1 << s.table_bits) - 1;
    const size_t hashed = (size_t)least(c->count, end + CHUNK), guessed = (size_t)least(c->count, end);
    const idx far_bytes = s.count * s.slot_bytes > CACHED_BYTES ? s.slot_bytes : 0;
    size_t i = (size_t)c->hashed;
    for (; keys.numbers && i < hashed; i++) PREFETCH(s.table + home_of(&s, c->tags[i % AHEAD] = tag_of(&keys, (idx)i)));
    for (; keys.starts && i < hashed; i++) PREFETCH(s.table + home_of(&s, c->tags[i % AHEAD] = tag_of(&keys, (idx)i)));
    c->hashed = (idx)i;
    for (i = (size_t)c->guessed; i < guessed && !is_named(&keys); i++)
        c->guesses[i % AHEAD] = keys.places ? NULL : slot_at(&s, (idx)i);
    for (; i < guessed; i++) {
        uint32_t tag = c->tags[i % AHEAD];
        size_t at = (size_t)home_of(&s, tag);
        at = (at + ((s.table[at] >> 32 != tag) & (s.table[at] != 0))) & last; /* with no branch to mispredict */
        while (RARELY((s.table[at] >> 32 != tag) & (s.table[at] != 0))) at = (at + 1) & last;
        slot *own = slot_at(&s, place_in(s.table[at]) + !s.table[at]);
        PREFETCH(own), PREFETCH((const char *)own + s.slot_bytes - 1);
        for (idx byte = 64; byte < far_bytes - 64; byte += 64) PREFETCH((const char *)own + byte);
        c->guesses[i % AHEAD] = s.table[at] ? own : NULL;
    }
    c->guessed = (idx)i;
}

/* The slot of an event's key, where the guess was none or wrong. A key that is new says so. */
static slot *claim(call *c, idx event, bool *is_new)
{
    ka_bank *b = c->bank;
    key_store *s = &b->store;
    const ka_keys *keys = &c->events->keys;
    ka_action action = c->events->action;
    uint64_t *entry = is_named(keys) ? entry_of(s, keys, event, c->tags[event % AHEAD]) : NULL;
    idx place = entry ? place_in(*entry) : find_key(s, keys, event);
    if (place >= 0) return action == KA_ADD ? (fail(c, KA_KNOWN_KEY, event), NULL) : slot_at(s, place);
    if (!entry || (action != KA_UPDATE && action != KA_ADD)) return fail(c, KA_UNKNOWN_KEY, event), NULL;
    slot *own = store_add(s, entry, keys, event, c->tags[event % AHEAD]);
    if (!own) return fail(c, KA_NO_MEMORY, event), NULL;
    if (b->is_lean && b->prior) copy_exactly(b->words, own->numbers, b->prior), own->form = LEAN;
    *is_new = true;
    return own;
}

static void report_late(const ka_bank *b, const ka_events *events, idx event)
{
    idx n = b->model.states, p = cells_of(b, events->coefficients);
    double *const results[] = {events->mean, events->cov, events->var, events->innovation, events->innovation_cov};
    const idx sizes[] = {n, n * n, n, p, p * p};
    EACH (k, 5)
        EACH (i, results[k] ? sizes[k] : 0) results[k][event * sizes[k] + i] = NAN;
    if (events->loglike) events->loglike[event] = 0;
    if (events->late) events->late[event] = true;
}

/* The events of a chunk whose keys have come before in it. */
typedef struct {
    idx count;
    visit visits[CHUNK];
    uint8_t ranks[CHUNK]; /* how often */
} repeats;

INLINE void add_visit(round_of_visits *round, idx at, visit v)
{
    round->events[at] = v.event, round->slots[at] = v.slot, round->elapsed[at] = v.elapsed,
    round->hows[at] = (uint8_t)v.how;
}

/* Find each event's slot, note it for an undoing, and move its clock and phase on. */
INLINE bool admit(call *c, idx first, idx end, round_of_visits *round, repeats *later, const ka_keys keys,
                  const ka_times times)
{
    ka_bank *b = c->bank;
    const ka_events *events = c->events;
    const ka_action action = b->options.continuous && events->action == KA_UPDATE ? KA_MOVE : events->action;
    const bool has_row = events->rows && action < KA_SET;
    const double tick = times.tick != 0 ? b->tick : 0;
    const idx words = b->store.slot_bytes / (idx)sizeof(double);
    const uint8_t hows[] = {entrance_after(true, AFTER_ROW, action), entrance_after(true, EMPTY, action),
                            entrance_after(true, READY, action), entrance_after(false, AFTER_ROW, action)};
    double *kept = (double *)(b->undo.at + b->undo.used);
    idx count = 0, event = first;
    for (; event < end; event++) {
        slot *own = c->guesses[(size_t)event % AHEAD];
        bool is_new = false;
        if (RARELY(!own || (is_named(&keys) && !has_key(own, &keys, event)) || action == KA_ADD) &&
            !(own = claim(c, event, &is_new)))
            break;
        if (!is_new) {
            memcpy(kept, &own, sizeof own);
            copy_exactly(words, kept + 1, (const double *)own);
            kept += 1 + words;
        }
        visit v = {event, own, 0, hows[is_new ? 3 : own->phase]};
        if (times.data) {
            instant now = instant_of(times, tick, event);
            if (own->has_time && action < KA_SET) {
                if (RARELY(tick != 0 ? now.ticks < own->time.ticks : now.real < own->time.real)) {
                    if (!b->options.drops_late && !fail(c, KA_LATE, event)) break;
                    report_late(b, events, event);
                    continue;
                }
                v.elapsed = tick != 0 ? (double)((uint64_t)now.ticks - (uint64_t)own->time.ticks) * tick
                                      : now.real - own->time.real;
            }
            own->time = now, own->has_time = true;
        }
        own->phase = (uint8_t)phase_after(own->phase, v.how, has_row);
        uint8_t rank = own->pending++;
        if (RARELY(rank)) later->ranks[later->count] = rank, later->visits[later->count++] = v;
        else add_visit(round, count++, v);
    }
    round->count = count, b->undo.used = (char *)kept - b->undo.at;
    return event == end;
}

static bool take_visit(call *c, const visit *v)
{
    ka_bank *b = c->bank;
    if (v->how == REPLACES && b->is_lean) {
        if (v->slot->form == HARD && !note_replaced(b, v->slot)) return fail(c, KA_NO_MEMORY, v->event);
        return set_lean(b, c->events, v) || fail(c, KA_BAD_COEFFICIENT, v->event);
    }
    ka_status status = take_alone(b, c->events, v);
    if (status.doubt.kind && !c->status.doubt.kind) c->status.doubt = status.doubt, c->status.doubt.series = v->event;
    return status.code == KA_OK || fail(c, status.code, v->event);
}

INLINE visit visit_at(const round_of_visits *round, idx i)
{
    return (visit){round->events[i], round->slots[i], round->elapsed[i], (entrance)round->hows[i]};
}

static bool take_round(call *c, round_of_visits *round)
{
    idx count = round->count;
    for (idx i = count; i < padded(count); i++) add_visit(round, i, visit_at(round, count - 1));
    EACH (i, count) round->slots[i]->pending = 0;
    for (idx first = 0; first < count; first += LANES) {
        if (first % STRIDE == 0 && count >= STRIDE) look_ahead(c, c->guessed + STRIDE);
        int taken = c->lanes ? take_in_lanes(c->bank, c->events, round, first) : 0;
        EACH (lane, taken == ALL_LANES ? 0 : least(LANES, count - first)) {
            visit v = visit_at(round, first + lane);
            if (!(taken >> lane & 1) && !take_visit(c, &v)) return false;
        }
    }
    return true;
}

static bool take_repeats(call *c, const repeats *later, round_of_visits *round)
{
    uint8_t ends[CHUNK + 1] = {0}, order[CHUNK];
    EACH (i, later->count) ends[later->ranks[i]]++;
    for (idx rank = 0; ends[rank] < later->count; rank++) ends[rank + 1] += ends[rank];
    EACH (i, later->count) order[ends[later->ranks[i] - 1]++] = (uint8_t)i;
    for (idx rank = 0, begin = 0; begin < later->count; begin = ends[rank++]) {
        round->count = ends[rank] - begin;
        EACH (i, round->count) add_visit(round, i, later->visits[order[begin + i]]);
        if (!take_round(c, round)) return false;
    }
    return true;
}

static bool take_chunk(call *c, idx first, idx count)
{
    ka_bank *b = c->bank;
    const ka_events *events = c->events;
    round_of_visits round;
    repeats later;
    idx room = count * ((idx)sizeof(slot *) + b->store.slot_bytes);
    if (!store_grow(&b->store, events->action == KA_UPDATE || events->action == KA_ADD ? count : 1) ||
        !pile_push(&b->undo, room))
        return fail(c, KA_NO_MEMORY, first);
    b->undo.used -= room, later.count = 0;
    look_ahead(c, first + count);
    const ka_keys keys = events->keys;
    const ka_times times = events->times;
    bool admitted =
        keys.numbers && times.data && times.tick == 0 /* the commonest, with nothing left to ask */
            ? admit(c, first, first + count, &round, &later, keys, (ka_times){times.data, times.per_event, 0})
            : admit(c, first, first + count, &round, &later, keys, times);
    return admitted && take_round(c, &round) && (!later.count || take_repeats(c, &later, &round));
}

static void free_states(const pile *states)
{
    EACH (i, states->used / (idx)sizeof(hard_state *)) free(((hard_state **)states->at)[i]);
}

static void undo(call *c)
{
    ka_bank *b = c->bank;
    key_store *s = &b->store;
    slot *own;
    idx each = (idx)sizeof own + s->slot_bytes;
    for (idx at = b->undo.used - each; at >= 0; at -= each) {
        memcpy(&own, b->undo.at + at, sizeof own);
        memcpy(own, b->undo.at + at + sizeof own, (size_t)s->slot_bytes);
    }
    while (s->count > c->keys_before) store_remove(s, s->count - 1);
    store_shrink(s);
}

static void clear(pile *p)
{
    if (p->size > KEPT_BYTES) free(p->at), *p = (pile){0};
    p->used = 0;
}

/* Settle how the bank has its times. */
static bool set_clock(call *c, idx count)
{
    ka_bank *b = c->bank;
    ka_times times = c->events->times;
    idx given = times.per_event ? count : 1;
    bool is_finite = times.tick == 0 && all_below(given, times.data, INFINITY, false);
    EACH (i, is_finite ? 0 : given) {
        instant own = ((const instant *)times.data)[i];
        if (times.tick != 0 ? own.ticks == INT64_MIN : !isfinite(own.real)) return fail(c, KA_LATE, i);
    }
    if (!b->has_clock) b->tick = times.tick, b->has_clock = true;
    if (b->tick == 0 || b->tick == times.tick) return true;
    EACH (place, b->store.count) {
        slot *own = slot_at(&b->store, place);
        own->time.real = (double)own->time.ticks * b->tick;
    }
    b->tick = 0;
    return true;
}

ka_status bank_take(ka_bank *b, const ka_events *events)
{
    call c; /* its arrays are too long to clear for a single event */
    c.bank = b, c.events = events, c.keys_before = b->store.count, c.hashed = c.guessed = 0,
    c.status = (ka_status){KA_OK};
    idx count = c.count = count_of(b, &events->keys), m = b->model.states + cells_of(b, events->coefficients);
    bool had_clock = b->has_clock;
    if (count == 0) return c.status;
    if (is_named(&events->keys) && !is_of_kind(&b->store, &events->keys)) return (ka_status){KA_UNKNOWN_KEY};
    if (events->times.data && !set_clock(&c, count)) return c.status;
    if (!store_settle(&b->store, events->action == KA_UPDATE || events->action == KA_ADD ? count : 0))
        return b->has_clock = had_clock, (ka_status){KA_NO_MEMORY};
    if (events->rejected) memset(events->rejected, 0, (size_t)count * sizeof(bool));
    if (events->late) memset(events->late, 0, (size_t)count * sizeof(bool));
    c.lanes = b->is_lean && events->action < KA_SET && lanes_suit_rows(events->coefficients) &&
              begin_lanes(b, events->coefficients, &events->process_var);
    double effort = 0;
    for (idx first = 0; first < count && take_chunk(&c, first, least(CHUNK, count - first)); first += CHUNK)
        if (should_stop(&effort, CHUNK * (1000 + (double)(m * m * m)), b->options.interrupted, b->options.context) &&
            !fail(&c, KA_INTERRUPTED, first))
            break;
    if (c.status.code != KA_OK) undo(&c), b->has_clock = had_clock;
    free_states(c.status.code == KA_OK ? &b->replaced : &b->made);
    clear(&b->undo), clear(&b->made), clear(&b->replaced);
    return c.status;
}
