#include "bank/store.h"

#include <stdlib.h>

/* A block is large enough for huge pages. The first grows by steps, until a whole one would cost little more. */
enum { BLOCK_BYTES = 1 << 22, SMALL_BYTES = 1 << 18, FEWEST_TABLE_BITS = 4 };

uint32_t tag_of_text(const char *bytes, idx length)
{
    uint64_t hash = scramble((uint64_t)length);
    for (idx at = 0; at < length; at += 8) {
        uint64_t word = 0;
        if (at + 8 <= length) memcpy(&word, bytes + at, 8);
        else
            EACH (k, length - at) word = word << 8 | (unsigned char)bytes[at + k];
        hash = scramble(hash ^ word);
    }
    return (uint32_t)(hash >> 32);
}

void store_open(key_store *s, idx numbers)
{
    *s = (key_store){.slot_bytes = (idx)sizeof(slot) + numbers * (idx)sizeof(double)};
    /* A vector that straddles two cache lines costs double, which is worth a little room in a large slot. */
    if (numbers > 32) s->slot_bytes += -s->slot_bytes & 63, s->lead = 64 - (idx)sizeof(slot);
    while (s->slot_bytes << s->block_bits < BLOCK_BYTES) s->block_bits++;
}

void store_close(key_store *s)
{
    EACH (place, s->has_text ? s->count : 0) free(slot_at(s, place)->key.text);
    EACH (block, s->block_count) free(s->blocks[block]);
    free(s->blocks);
    arena_free(&s->table_room);
}

static bool resize_table(key_store *s, int bits)
{
    key_store old = *s;
    s->table_room = (arena){0}, s->table_bits = bits;
    if (!(s->table = arena_take(&s->table_room, (idx)1 << bits, sizeof(uint64_t)))) return *s = old, false;
    EACH (i, old.table ? (idx)1 << old.table_bits : 0) {
        if (!old.table[i]) continue;
        idx at = home_of(s, (uint32_t)(old.table[i] >> 32));
        while (s->table[at]) at = (at + 1) & (((idx)1 << bits) - 1);
        s->table[at] = old.table[i];
    }
    arena_free(&old.table_room);
    return true;
}

/* Give a block this many slots. It is the first, or else a new one. */
static bool resize_block(key_store *s, idx block, idx slots)
{
    if (block == s->block_count) {
        char **blocks = realloc(s->blocks, (size_t)(block + 1) * sizeof *blocks);
        if (!blocks) return false;
        s->blocks = blocks, blocks[block] = NULL;
    }
    char *room = malloc((size_t)(slots * s->slot_bytes + 64));
    if (!room) return false;
    ask_for_huge_pages(room, (size_t)(slots * s->slot_bytes));
    if (s->blocks[block])
        memcpy(first_slot(s, room), first_slot(s, s->blocks[block]), (size_t)(s->count * s->slot_bytes));
    free(s->blocks[block]);
    s->blocks[block] = room, s->block_count = block + 1, s->capacity = (block << s->block_bits) + slots;
    return true;
}

static int bits_for(idx keys)
{
    int bits = FEWEST_TABLE_BITS;
    while (bits < 32 && (idx)1 << bits < 3 * keys) bits++;
    return bits;
}

bool store_settle(key_store *s, idx more)
{
    idx whole = (idx)1 << s->block_bits, needed = s->count + more + 1;
    return needed <= s->capacity || s->capacity >= whole ||
           resize_block(s, 0, 16 * needed >= whole ? whole : 2 * needed);
}

bool store_grow(key_store *s, idx more)
{
    idx needed = s->count + more;
    if (needed > MOST_KEYS) return false;
    if ((!s->table || 2 * needed > (idx)1 << s->table_bits) && !resize_table(s, bits_for(needed))) return false;
    while (needed > s->capacity)
        if (!resize_block(s, s->block_count, (idx)1 << s->block_bits)) return false;
    return true;
}

void store_shrink(key_store *s)
{
    idx whole = (idx)1 << s->block_bits, entries = (idx)1 << s->table_bits;
    if (16 * s->count < entries && entries * (idx)sizeof *s->table > SMALL_BYTES) resize_table(s, bits_for(s->count));
    while (s->block_count > 1 && s->count + whole / 2 < s->capacity - whole)
        free(s->blocks[--s->block_count]), s->capacity -= whole;
    if (s->block_count == 1 && 64 * s->count < s->capacity && s->capacity * s->slot_bytes > SMALL_BYTES)
        resize_block(s, 0, 2 * s->count + 1);
}

slot *store_add(key_store *s, uint64_t *entry, const ka_keys *keys, idx i, uint32_t tag)
{
    slot *own = slot_at(s, s->count);
    *own = (slot){{keys->numbers ? keys->numbers[i] : 0}};
    if ((s->has_text = !keys->numbers)) {
        idx length = keys->starts[i + 1] - keys->starts[i];
        if (!(own->key.text = malloc(sizeof(text_key) + (size_t)length))) return NULL;
        own->key.text->length = length;
        memcpy(own->key.text->bytes, keys->text + keys->starts[i], (size_t)length);
    }
    *entry = (uint64_t)tag << 32 | (uint64_t)++s->count;
    return own;
}

static idx entry_at(const key_store *s, idx place)
{
    const slot *own = slot_at(s, place);
    idx at = home_of(s, s->has_text ? tag_of_text(own->key.text->bytes, own->key.text->length)
                                    : tag_of(&(ka_keys){1, &own->key.number}, 0));
    while (place_in(s->table[at]) != place) at = (at + 1) & (((idx)1 << s->table_bits) - 1);
    return at;
}

void store_remove(key_store *s, idx place)
{
    const idx last = ((idx)1 << s->table_bits) - 1;
    idx hole = entry_at(s, place);
    /* Later entries close the gap, so that nothing marks where a key was. */
    for (idx at = (hole + 1) & last; s->table[at]; at = (at + 1) & last) {
        idx home = home_of(s, (uint32_t)(s->table[at] >> 32));
        if (((at - home) & last) >= ((at - hole) & last)) s->table[hole] = s->table[at], hole = at;
    }
    s->table[hole] = 0;
    if (s->has_text) free(slot_at(s, place)->key.text);
    if (place == --s->count) return;
    s->table[entry_at(s, s->count)] -= (uint64_t)(s->count - place);
    memcpy(slot_at(s, place), slot_at(s, s->count), (size_t)s->slot_bytes);
}
