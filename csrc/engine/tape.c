#include "engine/tape.h"

#include <stdlib.h>

/* The score has no output to measure its memory against, and a transition for each step is itself as large as the tape.
 * Both may spend more to run forward only once. */
enum { BLOCK_DOUBLES = 1 << 16, LARGE_BLOCK_DOUBLES = 1 << 25 };

bool tape_open(tape *tp, engine *e, bool in_place)
{
    idx n = e->n, steps = most(1, e->job->steps);
    idx room = e->job->verb == KA_SCORE || e->job->model.transition.per_step ? LARGE_BLOCK_DOUBLES : BLOCK_DOUBLES;
    idx block = in_place ? steps : least(steps, most(room / (n * n + n), (idx)sqrt((double)steps) + 1));
    *tp = (tape){.block = block, .blocks = (steps + block - 1) / block, .in_place = in_place};
    if (!in_place) {
        tp->mean = arena_take_unzeroed(&e->arena, block * n, sizeof(double));
        tp->cov = arena_take_unzeroed(&e->arena, block * n * n, sizeof(double));
    }
    if (e->job->verb == KA_SCORE) tp->slots = arena_take_unzeroed(&e->arena, block, sizeof(idx));
    tp->checkpoints = arena_take(&e->arena, tp->blocks - 1, sizeof(checkpoint));
    if (!engine_has_memory(e)) return false;
    EACH (k, tp->blocks - 1) tp->checkpoints[k].fast = take_doubles(&e->arena, fast_state_size(n));
    return engine_has_memory(e);
}

void tape_close(tape *tp) { free(tp->stack); }

static bool keep_belief(engine *e, belief *to)
{
    if (!to->n) belief_open(to, &e->arena, e->n, most_flat(e->job));
    if (!engine_has_memory(e)) return false;
    belief_copy(to, &e->belief);
    return true;
}

static bool save(engine *e, checkpoint *to)
{
    to->now = e->now;
    to->frozen = e->fast.frozen;
    memcpy(to->fast, e->fast.work, (size_t)fast_state_size(e->n) * sizeof(double));
    return !e->now.careful || keep_belief(e, &to->belief);
}

static void restore(engine *e, const checkpoint *source)
{
    e->now = source->now;
    e->fast.frozen = source->frozen;
    e->fast.tabled = e->fast.gain_known = false;
    memcpy(e->fast.work, source->fast, (size_t)fast_state_size(e->n) * sizeof(double));
    if (e->now.careful) belief_copy(&e->belief, &source->belief);
}

static bool push_belief(tape *tp, engine *e)
{
    const belief *b = &e->belief;
    idx n = e->n, d = b->flat.count, i = e->now.step - tp->first;
    idx free_count = d - b->flat.rank, needed = tp->stack_used + (1 + 2 * d) * n + free_count * (1 + n) + 1;
    if (needed > tp->stack_size) {
        double *grown = realloc(tp->stack, (size_t)(2 * needed) * sizeof(double));
        if (!grown) return engine_fail(e, KA_NO_MEMORY, e->now.step);
        tp->stack = grown, tp->stack_size = 2 * needed;
    }
    double *top = tp->stack + tp->stack_used;
    tp->stack_used = needed;
    copy_exactly(n, tp->mean + i * n, belief_rows(b).at);
    EACH (k, n) copy_exactly(n, tp->cov + (i * n + k) * n, row(b->root, k));
    EACH (k, 1 + d) copy_exactly(n, top + k * n, k ? row(belief_rows(b), k) : b->offset);
    EACH (k, d) copy_exactly(n, top + (1 + d + k) * n, row(b->flat_sizes, k));
    top += (1 + 2 * d) * n;
    EACH (k, d) {
        if (flat_pivot(&b->flat, k) != 0) continue;
        *top++ = (double)k;
        EACH (j, n) *top++ = AT(b->images, j, k);
    }
    *top = (double)free_count;
    return true;
}

void tape_pop(tape *tp, idx t)
{
    belief *b = &tp->replayed;
    idx n = b->n, i = t - tp->first, d = b->flat.count = tp->folded < 0 || t < tp->folded ? tp->flat_count : 0;
    idx free_count = (idx)tp->stack[tp->stack_used - 1];
    const double *top = tp->stack + (tp->stack_used -= (1 + 2 * d) * n + free_count * (1 + n) + 1);
    b->flat.rank = tp->folded < 0 ? b->flat.rank : d;
    unpack(1, n, belief_rows(b), tp->mean + i * n);
    unpack(n, n, b->root, tp->cov + i * n * n);
    unpack(1, n, one_row(b->offset), top);
    unpack(d, n, from(belief_rows(b), 1, 0), top + n);
    unpack(d, n, b->flat_sizes, top + (1 + d) * n);
    if (b->flat.rank == d) return;
    clear_rows(n, d, b->images);
    for (top += (1 + 2 * d) * n; free_count--; top += 1 + n)
        EACH (j, n) AT(b->images, j, (idx)*top) = top[1 + j];
}

static idx record_block(tape *tp, engine *e)
{
    idx n = e->n;
    tp->first = e->now.step;
    tp->end = least(tp->first + tp->block, tp->until);
    tp->stack_used = 0;
    idx slots_used = 0;
    while (e->now.step < tp->end && e->status.code == KA_OK) {
        idx t = e->now.step, i = t - tp->first;
        if (e->now.careful) {
            slots_used++;
            if (push_belief(tp, e) && engine_careful_step(e, NULL, false, tp->end)) engine_consider_handover(e);
            if (e->job->verb == KA_SCORE && e->now.careful && e->now.folded >= 0) return t; /* it folded too soon */
        } else if (engine_load(e, t, t, tp->end)) {
            trace out = {.mean = tp->mean + i * n, .cov = tp->cov + (tp->slots ? 0 : i * n * n)};
            if (tp->slots) out.slots = tp->slots + i, out.slots_used = &slots_used;
            idx alarm = engine_fast_steps(e, tp->end, &out);
            if (alarm >= 0) return alarm;
        }
    }
    return -1;
}

idx tape_record(tape *tp, engine *e, idx hold, idx until)
{
    const ka_job *job = e->job;
    if (!engine_start(e, hold)) return -1;
    bool opens_carefully = e->now.careful;
    tp->flat_count = opens_carefully ? e->belief.flat.count : 0;
    if (tp->in_place) {
        tp->mean = step_share(e, job->out.mean, 0, e->n);
        tp->cov = step_share(e, job->out.cov, 0, e->n * e->n);
    }
    tp->until = until;
    idx blocks = (most(1, until) + tp->block - 1) / tp->block;
    EACH (k, blocks) {
        if (k < blocks - 1 && !save(e, &tp->checkpoints[k])) return -1;
        idx alarm = record_block(tp, e);
        if (alarm >= 0 || e->status.code != KA_OK) return alarm;
    }
    tp->careful_end = e->now.careful ? until : most(0, e->now.handed_over);
    tp->folded = e->now.folded;
    if (opens_carefully && keep_belief(e, &tp->replayed)) {
        flat_part before_fold = e->belief.flat; /* a fold leaves the equations where they were */
        before_fold.count = tp->flat_count;
        flat_copy(&tp->replayed.flat, &before_fold);
    }
    return -1;
}

bool tape_rewind(tape *tp, engine *e, idx t)
{
    if (t >= tp->first) return true;
    restore(e, &tp->checkpoints[t / tp->block]);
    record_block(tp, e);
    return e->status.code == KA_OK;
}

bool tape_replay(tape *tp, engine *e, idx t, const estimand *target)
{
    if (!engine_load(e, t, tp->first, t + 1)) return false;
    tape_pop(tp, t);
    step_model s = engine_step_model(e, t);
    careful_begin(&e->careful, &tp->replayed, &s, target, true);
    careful_finish(&e->careful, &tp->replayed, &s, NULL, NULL);
    if (t + 1 == tp->folded) careful_fold(&e->careful, &tp->replayed);
    return engine_tick(e, 2);
}
