#include "linalg/striped.h"

enum { DENSE_SHARE = 6, FEWEST_IN_STRIPE = 3, MOST_ZEROS_FOR_EACH = 2 * LANES };

/* Returns their number, or stops once that is over `limit`. */
static idx list_entries(idx rows, idx cols, mat m, bool of_transpose, idx limit, stray_entry *out)
{
    idx count = 0;
    for (idx i = 0; i < rows && count <= limit; i++)
        EACH_VECTOR (j, cols)
            for (uint32_t rest = (uint32_t)lane_bits(load(&AT(m, i, j)) != splat(0)); rest; rest &= rest - 1, count++) {
                idx k = j + lowest_bit(rest);
                if (out) out[count] = (stray_entry){of_transpose ? k : i, of_transpose ? i : k, AT(m, i, k)};
            }
    return count;
}

/* Every diagonal, column and row has one, in that order. */
typedef struct {
    idx entries, taken;
    stripe own;
} line;

static line *line_through(const striped *m, line *lines, stray_entry e, idx kind)
{
    idx diagonals = m->rows + m->cols;
    return lines + (kind == DIAGONAL ? m->rows + e.col - e.row
                    : kind == COLUMN ? diagonals + e.col
                                     : diagonals + m->cols + e.row);
}

/* The one with the most entries. */
static line *best_line(const striped *m, line *lines, stray_entry e)
{
    line *best = line_through(m, lines, e, DIAGONAL);
    for (idx kind = COLUMN; kind <= ROW; kind++)
        if (line_through(m, lines, e, kind)->entries > best->entries) best = line_through(m, lines, e, kind);
    return best;
}

static void find_stripes(striped *m, arena *a, idx count, line *lines, idx line_count)
{
    EACH (i, count)
        EACH (kind, 3) {
            stray_entry e = m->strays[i];
            line *l = line_through(m, lines, e, kind);
            l->entries++, l->own.kind = kind,
                          l->own.line = kind == DIAGONAL ? e.col - e.row
                                        : kind == COLUMN ? e.col
                                                         : e.row;
        }
    EACH (i, count) {
        line *l = best_line(m, lines, m->strays[i]);
        idx place = l->own.kind == ROW ? m->strays[i].col : m->strays[i].row, first = place - place % LANES;
        l->own.begin = l->taken++ ? least(l->own.begin, first) : first, l->own.end = most(l->own.end, first + LANES);
    }
    for (line *l = lines; l < lines + line_count; l++) {
        idx length = l->own.end - l->own.begin;
        if (l->taken < FEWEST_IN_STRIPE || length > MOST_ZEROS_FOR_EACH * l->taken) continue;
        l->own.values = take_doubles(a, length);
        m->stripes[m->stripe_count++] = l->own;
    }
    EACH (i, a->failed ? 0 : count) {
        stray_entry e = m->strays[i];
        const stripe *s = &best_line(m, lines, e)->own;
        if (s->values) s->values[(s->kind == ROW ? e.col : e.row) - s->begin] = e.value;
        else m->strays[m->stray_count++] = e;
    }
}

striped striped_from(arena *a, idx rows, idx cols, mat given, bool of_transpose)
{
    striped m = {of_transpose ? cols : rows, of_transpose ? rows : cols};
    idx limit = rows * cols / DENSE_SHARE + 3 * (rows + cols),
        count = list_entries(rows, cols, given, false, limit, NULL);
    if (count > limit) {
        m.dense = of_transpose ? given : take_matrix(a, padded(cols), rows);
        if (!of_transpose && !a->failed) transpose(rows, cols, m.dense, given);
        return m;
    }
    line *lines = arena_take(a, 2 * (rows + cols), sizeof(line));
    m.strays = arena_take(a, count, sizeof(stray_entry));
    m.stripes = arena_take(a, count / FEWEST_IN_STRIPE, sizeof(stripe));
    if (a->failed) return m;
    list_entries(rows, cols, given, of_transpose, limit, m.strays);
    find_stripes(&m, a, count, lines, 2 * (rows + cols));
    return m;
}

INLINE double stripe_dot(const stripe *s, const double *x)
{
    vec sums[2] = {splat(0), splat(0)};
    idx length = s->end - s->begin, j = 0;
    for (; j + LANES < length; j += 2 * LANES)
        UNROLLED (k, 2) sums[k] = add_mul(sums[k], load(s->values + j + k * LANES), load(x + s->begin + j + k * LANES));
    if (j < length) sums[0] = add_mul(sums[0], load(s->values + j), load(x + s->begin + j));
    return sum_lanes(sums[0] + sums[1]);
}

INLINE void apply_stripes(const striped *m, double *restrict out, const double *restrict x)
{
    const stripe *s = m->stripes, *end = s + m->stripe_count;
    idx written = 0;
    if (s < end && s->kind == DIAGONAL) { /* the first need not wait for zeros */
        for (; written < s->begin; written += LANES) store(out + written, splat(0));
        for (; written < s->end; written += LANES)
            store(out + written, load(s->values + written - s->begin) * load(x + written + s->line));
        s++;
    }
    for (; written < m->rows; written += LANES) store(out + written, splat(0));
    for (; s < end; s++) {
        double *own = out + s->begin;
        if (s->kind == ROW) out[s->line] += stripe_dot(s, x);
        else if (s->kind == COLUMN) add_scaled(s->end - s->begin, own, x[s->line], s->values);
        else
            EACH_VECTOR (j, s->end - s->begin)
                store(own + j, add_mul(load(own + j), load(s->values + j), load(x + s->begin + s->line + j)));
    }
    EACH (i, m->stray_count) out[m->strays[i].row] += m->strays[i].value * x[m->strays[i].col];
}

void striped_apply(const striped *m, idx count, mat out, mat in)
{
    if (m->dense.at)
        MULTIPLY(.rows = count, .cols = m->rows, .depth = m->cols, .out = out, .left = plain(in), .right = m->dense);
    else
        EACH (i, count) apply_stripes(m, row(out, i), row(in, i));
}
