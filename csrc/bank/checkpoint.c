/* A bank as words: a header, a heading for each key, a section for each form of state, and the keys' text.
 * _streams/bank_checkpoint.py names the parts. */
#include <stdlib.h>

#include "bank/bank.h"
#include "stream/stream.h"

/* A hard state is in one of two, by whether its record has coefficients. */
enum { LEAN_SECTION, OPENING_SECTION, PLAIN_SECTION, OWN_SECTION, SECTIONS };

typedef struct {
    int64_t count, has_text, text_bytes, has_clock;
    double tick;
    int64_t own_cells, in_section[SECTIONS];
} header;

typedef struct {
    int64_t key; /* or the length of its text */
    instant time;
    int64_t has_time, run, phase, section;
} heading;

static idx section_of(const slot *own)
{
    return own->form == LEAN      ? LEAN_SECTION
           : own->form == OPENING ? OPENING_SECTION
                                  : PLAIN_SECTION + hard_of(own)->shape.own;
}

static record_shape shape_in(const ka_bank *b, const header *h, idx section)
{
    return (record_shape){b->model.states, b->model.inputs, section == OWN_SECTION ? h->own_cells : b->model.outputs,
                          section == OWN_SECTION};
}

static idx words_in(const ka_bank *b, const header *h, idx section)
{
    if (section == LEAN_SECTION) return lane_moments_size(b->model.states) + b->model.inputs;
    return section == OPENING_SECTION ? 1 + MOST_OPENING_ROWS * (1 + b->model.outputs)
                                      : record_size(shape_in(b, h, section));
}

/* Where each section starts, and then the text. Returns the size of the whole. */
static idx lay_out(const ka_bank *b, const header *h, idx *starts)
{
    starts[0] = (idx)(sizeof *h / 8) + h->count * (idx)(sizeof(heading) / 8);
    EACH (section, SECTIONS) starts[section + 1] = starts[section] + h->in_section[section] * words_in(b, h, section);
    return starts[SECTIONS] + (h->text_bytes + 7) / 8;
}

static void write_state(const ka_bank *b, const header *h, const slot *own, double *out)
{
    idx section = section_of(own), size = words_in(b, h, section);
    if (section == LEAN_SECTION) {
        copy_exactly(size, out, own->numbers);
    } else if (section == OPENING_SECTION) {
        *out = own->rows;
        EACH (i, size - 1) out[1 + i] = i < own->rows * (1 + b->model.outputs) ? own->numbers[i] : NAN;
    } else {
        record_shape shape = shape_in(b, h, section), old = hard_of(own)->shape;
        record_widen(record_at(out, shape), shape, record_at(hard_of(own)->numbers, old), old, NULL, 0);
    }
}

int64_t bank_save(ka_bank *b, void *out)
{
    const key_store *s = &b->store;
    header h = {s->count, s->has_text && s->count, 0, b->has_clock, b->tick, b->model.outputs};
    EACH (place, s->count) {
        const slot *own = slot_at(s, place);
        h.in_section[section_of(own)]++;
        if (s->has_text) h.text_bytes += own->key.text->length;
        if (own->form == HARD) h.own_cells = most(h.own_cells, hard_of(own)->shape.p);
    }
    idx at[SECTIONS + 1], size = lay_out(b, &h, at);
    if (!out) return size;
    ((double *)out)[size - 1] = 0;
    *(header *)out = h;
    heading *headings = (heading *)((header *)out + 1);
    char *text = (char *)((double *)out + at[SECTIONS]);
    EACH (place, s->count) {
        const slot *own = slot_at(s, place);
        idx section = section_of(own), key = s->has_text ? own->key.text->length : own->key.number;
        headings[place] = (heading){key, own->time, own->has_time, own->run, own->phase, section};
        write_state(b, &h, own, (double *)out + at[section]);
        at[section] += words_in(b, &h, section);
        if (s->has_text) memcpy(text, own->key.text->bytes, (size_t)key), text += key;
    }
    return size;
}

static ka_code read_lean(ka_bank *b, slot *own, const double *saved)
{
    idx n = b->model.states;
    bool valid = b->is_lean;
    EACH (i, valid ? n + triangle(n) : 0) valid &= isfinite(saved[i]);
    EACH (i, valid ? n : 0) valid &= saved[n + lower(i, i)] >= 0;
    if (!valid) return KA_BAD_STATE;
    copy_exactly(b->words, own->numbers, saved);
    own->form = LEAN;
    return KA_OK;
}

static ka_code read_opening(ka_bank *b, slot *own, const double *saved)
{
    idx each = 1 + b->model.outputs;
    if (!(*saved >= 1 && *saved <= (double)b->opening_rows)) return KA_BAD_STATE;
    own->rows = (uint8_t)*saved & 127;
    EACH (i, own->rows * each)
        if (isinf(own->numbers[i] = saved[1 + i]) || (i % each == 0 && saved[1 + i] < 0)) return KA_BAD_STATE;
    own->form = OPENING;
    return KA_OK;
}

static ka_code read_hard(ka_bank *b, slot *own, const double *saved, record_shape shape)
{
    if (!(*saved >= 0 && *saved < (double)NEVER)) return KA_BAD_STATE;
    ka_stream *s = solo_lend(&b->solo, (standing){saved, shape, AFTER_ROW}, false);
    if (!s) return KA_NO_MEMORY;
    ka_code code = stream_summarise(s, 0) ? KA_OK : KA_BAD_STATE;
    return code == KA_OK && !keep_hard(own, s) ? KA_NO_MEMORY : code;
}

static bool is_valid(const ka_bank *b, const header *h, idx size)
{
    idx total = 0, at[SECTIONS + 1];
    if (h->own_cells < b->model.outputs ||
        (h->own_cells > b->model.outputs && (double)h->own_cells > sqrt((double)size)))
        return false;
    EACH (section, SECTIONS) {
        if (h->in_section[section] < 0 || h->in_section[section] > size / words_in(b, h, section)) return false;
        total += h->in_section[section];
    }
    return total == h->count && h->text_bytes >= 0 && h->text_bytes / 8 <= size && lay_out(b, h, at) == size &&
           h->tick >= 0 && h->tick < INFINITY;
}

ka_status bank_restore(ka_bank *b, const void *saved, int64_t size)
{
    const ka_status bad = {KA_BAD_STATE};
    const header *h = saved;
    key_store *s = &b->store;
    if (s->count || size < (idx)(sizeof *h / 8) || !is_valid(b, h, size)) return bad;
    if (!store_settle(s, h->count) || !store_grow(s, h->count)) return (ka_status){KA_NO_MEMORY};
    idx at[SECTIONS + 1], taken[SECTIONS] = {0}, text_at = 0;
    lay_out(b, h, at);
    b->has_clock = h->has_clock, b->tick = h->tick;
    EACH (place, h->count) {
        const heading *head = (const heading *)(h + 1) + place;
        if (!h->has_text && place + 16 < h->count)
            PREFETCH(s->table + home_of(s, tag_of(&(ka_keys){1, &head[16].key}, 0)));
        if (h->has_text && (head->key < 0 || head->key > h->text_bytes - text_at)) return bad;
        const int64_t starts[] = {text_at, text_at + (h->has_text ? head->key : 0)};
        text_at = starts[1];
        ka_keys key = {1, h->has_text ? NULL : &head->key, (const char *)((const double *)saved + at[SECTIONS]),
                       starts};
        uint32_t tag = tag_of(&key, 0);
        uint64_t *entry = entry_of(s, &key, 0, tag);
        idx section = head->section;
        if (*entry || section < 0 || section >= SECTIONS || taken[section] == h->in_section[section] ||
            head->phase < 0 || head->phase > READY || head->run < 0 || head->run > UINT32_MAX ||
            (head->has_time && !h->has_clock))
            return bad;
        slot *own = store_add(s, entry, &key, 0, tag);
        if (!own) return (ka_status){KA_NO_MEMORY};
        own->time = head->time, own->has_time = head->has_time != 0, own->run = (uint32_t)head->run,
        own->phase = (uint8_t)head->phase;
        const double *state = (const double *)saved + at[section] + taken[section]++ * words_in(b, h, section);
        ka_code code = section == LEAN_SECTION      ? read_lean(b, own, state)
                       : section == OPENING_SECTION ? read_opening(b, own, state)
                                                    : read_hard(b, own, state, shape_in(b, h, section));
        if (code != KA_OK) return (ka_status){code, place};
    }
    return (ka_status){KA_OK};
}
