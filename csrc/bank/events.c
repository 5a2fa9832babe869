/* A call's events: find their keys, order them so that no tile has a key twice, and undo them all if one fails. */
#include <stdlib.h>

#include "bank/bank.h"
#include "base/interruption.h"

/* A chunk's slots are all fetched before the first is used. Its length must fit a slot's `pending`. */
enum { CHUNK = 128, KEPT_BYTES = 1 << 24 };

typedef struct {
    ka_bank *bank;
    const ka_events *events;
    idx keys_before;
    bool lanes;
    ka_status status;
} call;

static bool fail(call *c, ka_code code, idx event)
{
    c->status = (ka_status){code, event};
    return false;
}

static void fetch_slots(const key_store *s, const ka_keys *keys, idx first, idx count, uint32_t *tags)
{
    EACH (i, count) tags[i] = tag_of(keys, first + i), PREFETCH_NEAR(s->table + home_of(s, tags[i]));
    EACH (i, count) {
        idx at = home_of(s, tags[i]), next = (at + 1) & (((idx)1 << s->table_bits) - 1);
        uint64_t entry = s->table[s->table[at] >> 32 == tags[i] ? at : next];
        const char *own = (const char *)slot_at(s, entry ? place_in(entry) : 0);
        PREFETCH_NEAR(own), PREFETCH_NEAR(own + 64), PREFETCH_NEAR(own + s->slot_bytes - 1);
    }
}

/* The slot of an event's key, which is made if need be, and otherwise noted as it is. */
INLINE slot *claim(call *c, idx event, uint32_t tag)
{
    ka_bank *b = c->bank;
    key_store *s = &b->store;
    const ka_keys *keys = &c->events->keys;
    ka_action action = c->events->action;
    uint64_t *entry = is_named(keys) ? entry_of(s, keys, event, tag) : NULL;
    idx place = entry ? place_in(*entry) : find_key(s, keys, event);
    if (place < 0) {
        if (!entry || (action != KA_UPDATE && action != KA_ADD)) return fail(c, KA_UNKNOWN_KEY, event), NULL;
        slot *own = store_add(s, entry, keys, event, tag);
        return own ? own : (fail(c, KA_NO_MEMORY, event), NULL);
    }
    if (action == KA_ADD) return fail(c, KA_KNOWN_KEY, event), NULL;
    slot *own = slot_at(s, place);
    if (place >= c->keys_before || own->pending) return own;
    double *kept = pile_push(&b->undo, (idx)sizeof place + s->slot_bytes);
    if (!kept) return fail(c, KA_NO_MEMORY, event), NULL;
    memcpy(kept, &place, sizeof place);
    copy_exactly(s->slot_bytes / (idx)sizeof(double), kept + 1, (const double *)own);
    return own;
}

/* Move the key's clock on, unless the event is late. */
INLINE bool keep_time(const ka_bank *b, ka_times times, visit *v)
{
    slot *own = v->slot;
    instant now = instant_of(b, times, v->event);
    if (own->has_time && v->how != REPLACES) {
        if (b->tick != 0 ? now.ticks < own->time.ticks : now.real < own->time.real) return false;
        v->elapsed = b->tick != 0 ? (double)((uint64_t)now.ticks - (uint64_t)own->time.ticks) * b->tick : now.real - own->time.real;
    }
    own->time = now, own->has_time = true;
    return true;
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

/* Returns the number of visits, or -1. Each one's rank counts its key's earlier ones. */
static idx admit(call *c, idx first, idx count, visit *visits, uint8_t *ranks)
{
    ka_bank *b = c->bank;
    const ka_events *events = c->events;
    const bool continuous = b->options.continuous;
    uint32_t tags[CHUNK] = {0};
    idx admitted = 0;
    if (is_named(&events->keys)) fetch_slots(&b->store, &events->keys, first, count, tags);
    EACH (i, count) {
        slot *own = claim(c, first + i, tags[i]);
        if (!own) return -1;
        ka_action action = continuous && events->action == KA_UPDATE ? KA_MOVE : events->action;
        visit *v = &visits[admitted];
        *v = (visit){first + i, own, 0, entrance_after(own->form != FRESH || own->pending, own->phase, action)};
        if (events->times.data && !keep_time(b, events->times, v)) {
            if (!b->options.drops_late) return fail(c, KA_LATE, v->event), -1;
            report_late(b, events, v->event);
            continue;
        }
        own->phase = (uint8_t)phase_after(own->phase, v->how, events->rows && v->how != REPLACES);
        ranks[admitted++] = own->pending++;
    }
    return admitted;
}

/* Visits of different keys. */
static bool take_round(call *c, const visit *visits, idx count)
{
    ka_bank *b = c->bank;
    for (idx first = 0; first < count; first += LANES) {
        idx lanes = least(LANES, count - first);
        int taken = c->lanes ? take_in_lanes(b, c->events, visits + first, lanes) : 0;
        EACH (lane, lanes) {
            const visit *v = &visits[first + lane];
            v->slot->pending = 0;
            if (taken >> lane & 1) continue;
            if (v->how == REPLACES && b->is_lean) {
                if (v->slot->form == HARD && !note_replaced(b, v->slot)) return fail(c, KA_NO_MEMORY, v->event);
                if (!set_lean(b, c->events, v)) return fail(c, KA_BAD_COEFFICIENT, v->event);
                continue;
            }
            ka_status status = take_alone(b, c->events, v);
            if (status.code != KA_OK) return fail(c, status.code, v->event);
            if (status.doubt.kind && !c->status.doubt.kind) c->status.doubt = status.doubt, c->status.doubt.series = v->event;
        }
    }
    return true;
}

static bool take_chunk(call *c, idx first, idx count)
{
    visit visits[CHUNK], sorted[CHUNK];
    uint8_t ranks[CHUNK], any_rank = 0;
    bool may_add = c->events->action == KA_UPDATE || c->events->action == KA_ADD;
    if (!store_fit(&c->bank->store, may_add ? count : 1)) return fail(c, KA_NO_MEMORY, first);
    if ((count = admit(c, first, count, visits, ranks)) < 0) return false;
    EACH (i, count) any_rank |= ranks[i];
    if (!any_rank) return take_round(c, visits, count);
    uint8_t ends[CHUNK + 1] = {0};
    EACH (i, count) ends[ranks[i] + 1]++;
    for (idx rank = 0; ends[rank] < count; rank++) ends[rank + 1] += ends[rank];
    EACH (i, count) sorted[ends[ranks[i]]++] = visits[i];
    for (idx rank = 0, begin = 0; begin < count; begin = ends[rank++])
        if (!take_round(c, sorted + begin, ends[rank] - begin)) return false;
    return true;
}

static void free_states(const pile *states)
{
    EACH (i, states->used / (idx)sizeof(hard_state *)) free(((hard_state **)states->at)[i]);
}

static void undo(call *c)
{
    ka_bank *b = c->bank;
    key_store *s = &b->store;
    idx place, each = (idx)sizeof place + s->slot_bytes;
    for (idx at = b->undo.used - each; at >= 0; at -= each) {
        memcpy(&place, b->undo.at + at, sizeof place);
        memcpy(slot_at(s, place), b->undo.at + at + sizeof place, (size_t)s->slot_bytes);
    }
    while (s->count > c->keys_before) store_remove(s, s->count - 1);
    store_fit(s, 0);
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
    EACH (i, times.per_event ? count : least(count, 1)) {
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
    call c = {b, events, b->store.count};
    idx count = count_of(b, &events->keys), m = b->model.states + cells_of(b, events->coefficients);
    bool had_clock = b->has_clock;
    if (count == 0) return c.status;
    if (is_named(&events->keys) && !is_of_kind(&b->store, &events->keys)) return (ka_status){KA_UNKNOWN_KEY};
    if (events->times.data && !set_clock(&c, count)) return c.status;
    if (events->rejected) memset(events->rejected, 0, (size_t)count * sizeof(bool));
    if (events->late) memset(events->late, 0, (size_t)count * sizeof(bool));
    c.lanes = b->is_lean && events->action < KA_SET && lanes_suit_rows(events->coefficients) && begin_lanes(b, events->coefficients);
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
