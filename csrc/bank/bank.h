/* The bank's entry points, as kalmanac.h describes them, and what its files share.
 *
 * Events are taken in vector lanes. One that lanes cannot serve is taken by a stream of one series, which is lent its
 * key's state, and so has every path of the engine. */
#ifndef KA_BANK_H
#define KA_BANK_H

#include "bank/store.h"
#include "input/flow.h"
#include "stream/solo.h"

enum { MOST_OPENING_ROWS = 4 };

/* A stream's record, and then its summary. */
typedef struct {
    record_shape shape;
    double numbers[];
} hard_state;

/* Bytes that grow at their end. */
typedef struct {
    char *at;
    idx used, size;
} pile;

struct ka_bank {
    ka_model model; /* of a continuous one, at rest */
    ka_bank_options options;
    ka_flow flow;
    key_store store;
    bool has_clock;
    double tick; /* as in ka_times */
    arena arena;

    bool is_lean;            /* lanes can take the model's steps */
    idx words, opening_rows; /* that a slot has room for */
    lane_model lanes;
    idx lane_cells;      /* that those have room for; 0 if there are none */
    vec *moments, *work; /* each a slot's words, and more */
    double *prior;       /* as a lean slot's numbers; NULL if it is flat */

    solo solo;
    double *moves; /* one event's transition, process_cov and state_offset */
    pile spare;    /* a record, and its summary */

    /* To undo a call: each slot as it was, after its address; the hard states that it made, and that it replaced. */
    pile undo, made, replaced;
};

/* An event, once its key is found. */
typedef struct {
    idx event;
    slot *slot;
    double elapsed;
    entrance how;
} visit;

/* A chunk's length must fit a slot's `pending`. */
enum { CHUNK = 128 };

/* Visits of different keys, in the order of their events. */
typedef struct {
    idx count;
    idx events[CHUNK];
    slot *slots[CHUNK];
    double elapsed[CHUNK];
    uint8_t hows[CHUNK];
} round_of_visits;

ka_bank *bank_open(const ka_model *model, const ka_bank_options *options);
ka_bank *bank_open_with(const ka_model *model, const ka_bank_options *options, const ka_nonlinear *nonlinear);
ka_status bank_take(ka_bank *b, const ka_events *events);
int64_t bank_size(const ka_bank *b);
ka_status bank_read(ka_bank *b, const ka_keys *keys, const ka_holdings *out);
ka_status bank_distances(ka_bank *b, const ka_keys *keys, ka_array inputs, const ka_candidates *candidates);
ka_status bank_remove(ka_bank *b, const ka_keys *keys);
int64_t bank_find_stale(ka_bank *b, ka_times before, int64_t *out);
int64_t bank_save(ka_bank *b, void *out);
ka_status bank_restore(ka_bank *b, const void *saved, int64_t size);
void bank_close(ka_bank *b);

/* So many more bytes at its end, or NULL if there is no memory. */
void *pile_grow(pile *p, idx bytes);
INLINE void *pile_push(pile *p, idx bytes)
{
    if (RARELY(p->used + bytes > p->size)) return pile_grow(p, bytes);
    return p->at + (p->used += bytes) - bytes;
}

/* Have the lanes read a call's coefficients. Returns whether they can. */
bool begin_lanes(ka_bank *b, const ka_model *own, const ka_array *process_var);
/* Take the LANES visits from `first` on, where spare lanes repeat the last. Returns those that it took, as bits. */
int take_in_lanes(ka_bank *b, const ka_events *events, const round_of_visits *visits, idx first);
/* From a mean (n) and covariance (n, n), with the `range` that led to them or else a new one. */
void make_lean(const ka_bank *b, slot *own, const double *mean, const double *cov, const fast_state *range);
/* KA_SET or KA_ADD. Returns false if the moments are not valid. */
bool set_lean(ka_bank *b, const ka_events *events, const visit *v);

ka_status take_alone(ka_bank *b, const ka_events *events, const visit *v);
/* Where a key stands, as a stream's record. It lasts until the next call, as does the `summary` of a key that is not
 * lean. False if there is no memory. */
bool stand(ka_bank *b, const slot *own, standing *at, const double **summary);
/* Make a stream's record and summary a key's hard state. */
bool keep_hard(slot *own, const ka_stream *s);
/* Have a key's hard state freed if the call succeeds. */
bool note_replaced(ka_bank *b, const slot *own);

INLINE hard_state *hard_of(const slot *own)
{
    hard_state *state;
    memcpy(&state, own->numbers, sizeof state);
    return state;
}

INLINE idx count_of(const ka_bank *b, const ka_keys *keys)
{
    return is_named(keys) || keys->places ? keys->count : b->store.count;
}
INLINE idx cells_of(const ka_bank *b, const ka_model *own) { return own ? own->outputs : b->model.outputs; }

/* One of the given times, for a bank with this tick. */
INLINE instant instant_of(ka_times times, double tick, idx i)
{
    instant own = ((const instant *)times.data)[i * times.per_event];
    return times.tick != 0 && tick == 0 ? (instant){(double)own.ticks * times.tick} : own;
}

#endif
