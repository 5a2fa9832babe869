/* A bank's keys and their slots. Slots lie in the bank's own order, in blocks, and a table of open
 * addresses leads to them. */
#ifndef KA_STORE_H
#define KA_STORE_H

#include "linalg/arena.h"

/* A table's entry has 32 bits for the place. */
#define MOST_KEYS ((idx)1 << 31)

typedef struct {
    idx length;
    char bytes[];
} text_key;

typedef union {
    double real;
    int64_t ticks;
} instant;

/* What a slot's numbers are. */
typedef enum {
    FRESH,   /* none yet, within the call that brings its key */
    LEAN,    /* the filtered lane_moments, and the last inputs */
    OPENING, /* its first few rows, as it is still partly flat: for each, the time since the last and the cells */
    HARD     /* the address of a hard_state */
} slot_form;

typedef struct {
    union {
        int64_t number;
        text_key *text;
    } key;
    instant time;
    uint32_t run;    /* as in a record */
    uint8_t pending; /* its events that have been admitted and not yet taken */
    uint8_t form, phase;
    uint8_t has_time : 1, rows : 7; /* of an opening */
    double numbers[];
} slot;

typedef struct {
    idx count, slot_bytes, lead; /* the bytes of a cache line before a block's first slot */
    bool has_text;
    char **blocks; /* as allocated */
    idx block_count, capacity;
    int block_bits, table_bits;
    uint64_t *table; /* a key's tag, which is the top of its hash, and then its place + 1; or 0 */
    arena table_room;
} key_store;

INLINE char *first_slot(const key_store *s, char *block)
{
    return block + (((uintptr_t)s->lead - (uintptr_t)block) & 63);
}

INLINE slot *slot_at(const key_store *s, idx place)
{
    return (slot *)(first_slot(s, s->blocks[place >> s->block_bits]) +
                    (place & (((idx)1 << s->block_bits) - 1)) * s->slot_bytes);
}

/* The finaliser of Vigna's SplitMix64. */
INLINE uint64_t scramble(uint64_t x)
{
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
}

uint32_t tag_of_text(const char *bytes, idx length);

INLINE uint32_t tag_of(const ka_keys *keys, idx i)
{
    if (keys->numbers) return (uint32_t)(scramble((uint64_t)keys->numbers[i]) >> 32);
    return tag_of_text(keys->text + keys->starts[i], keys->starts[i + 1] - keys->starts[i]);
}

INLINE idx home_of(const key_store *s, uint32_t tag) { return (idx)((uint64_t)tag >> (32 - s->table_bits)); }
INLINE idx place_in(uint64_t entry) { return (idx)(uint32_t)entry - 1; }
INLINE bool is_named(const ka_keys *keys) { return keys->numbers || keys->starts; }

INLINE bool has_key(const slot *own, const ka_keys *keys, idx i)
{
    if (keys->numbers) return own->key.number == keys->numbers[i];
    idx length = keys->starts[i + 1] - keys->starts[i];
    return own->key.text->length == length &&
           !memcmp(own->key.text->bytes, keys->text + keys->starts[i], (size_t)length);
}

/* The entry of key i, or the empty one where it would go. */
INLINE uint64_t *entry_of(const key_store *s, const ka_keys *keys, idx i, uint32_t tag)
{
    const idx last = ((idx)1 << s->table_bits) - 1;
    for (idx at = home_of(s, tag);; at = (at + 1) & last) {
        uint64_t entry = s->table[at];
        if (!entry || (entry >> 32 == tag && has_key(slot_at(s, place_in(entry)), keys, i))) return s->table + at;
    }
}

/* Whether these can be its keys at all. An empty store takes either kind. */
INLINE bool is_of_kind(const key_store *s, const ka_keys *keys) { return !s->count || s->has_text == !keys->numbers; }

/* -1 if it has no such key. */
INLINE idx find_key(const key_store *s, const ka_keys *keys, idx i)
{
    if (is_named(keys)) return s->count && is_of_kind(s, keys) ? place_in(*entry_of(s, keys, i, tag_of(keys, i))) : -1;
    idx place = keys->places ? keys->places[i] : i;
    return place >= 0 && place < s->count ? place : -1;
}

void store_open(key_store *s, idx numbers);
void store_close(key_store *s);
/* Move the slots now, if so many more keys would make them. Each of these is false if there is no memory. */
bool store_settle(key_store *s, idx more);
/* Make room for so many more keys, within those. */
bool store_grow(key_store *s, idx more);
/* Give back what is spare. Slots may move. */
void store_shrink(key_store *s);
/* A fresh slot for key i at its empty entry, for which there must be room. NULL if there is no memory. */
slot *store_add(key_store *s, uint64_t *entry, const ka_keys *keys, idx i, uint32_t tag);
/* The last slot takes its place. */
void store_remove(key_store *s, idx place);

#endif
