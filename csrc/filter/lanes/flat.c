/* A row's noise counts as state, z = (x, v), so that each cell is an exact look c'z. To score, the move's noise
 * follows. */
#include "filter/lanes/flat.h"

/* A sum this small beside its terms is zero. A flat variance that is not must be this share of its terms. */
#define ROUNDING 1e-14
#define PLAIN_SHARE 1e-4

/* One step on the tape. */
typedef struct {
    vec *mean, *cov, *flat;   /* (n), (n, n), (n, n) predicted: a, P and W */
    vec *transition;          /* (n, n) of the move out of it */
    vec *looks, *gains;       /* (p, m) c; (p, 2, m) the gain's terms in 1 and 1 / κ */
    vec *precisions, *errors; /* (p, 3) the terms of 1 / F; (p) */
} flat_step;

static idx step_size(idx n, idx p) { return n + 3 * n * n + p * (3 * (n + p) + 4); }

static flat_step step_at(const flat_lanes *o, idx step)
{
    const idx n = o->tile.n, p = o->tile.p, m = n + p;
    vec *at = o->tape + step * step_size(n, p), *looks = at + n + 3 * n * n;
    return (flat_step){at,    at + n,        at + n + n * n,    at + n + 2 * n * n,
                       looks, looks + p * m, looks + 3 * p * m, looks + p * (3 * m + 3)};
}

void flat_lanes_open(flat_lanes *o, arena *a, const tile *main)
{
    const idx n = main->n, p = main->p, z = 2 * n + p;
    tile_open(&o->tile, a, main->job, main->extras, main->limit, NULL, 0);
    o->most_steps = least(main->job->steps, 16 + 2 * n);
    o->tape = take_vectors(a, (o->most_steps + 1) * step_size(n, p));
    o->work = take_vectors(a, 5 * z * z + 12 * z);
}

/* What the forward pass carries beside the tile's moments. */
typedef struct {
    vec *flat, *wide; /* (n, n) W; (n) the size of the terms in its diagonal */
    vec left;         /* its rank */
    mask sound;
} flat_state;

static vec unless_rounding(vec sum, vec size) { return pick(magnitude(sum) <= splat(ROUNDING) * size, splat(0), sum); }

static vec snapped_products(idx count, const vec *a, const vec *b)
{
    vec sum = splat(0), size = splat(0);
    EACH (k, count) sum = add_mul(sum, a[k], b[k]), size += magnitude(a[k] * b[k]);
    return unless_rounding(sum, size);
}

/* Each state must be plainly flat, or not at all. */
static void watch_flat(idx n, flat_state *f)
{
    EACH (i, n) {
        mask known = every_lane();
        EACH (j, n) known &= f->flat[i * n + j] == splat(0);
        f->sound &= known | (f->flat[i * n + i] > splat(PLAIN_SHARE) * f->wide[i]);
        f->wide[i] = pick(known, splat(0), f->wide[i]);
    }
}

static void move_flat(idx n, flat_state *f, const vec *A, vec *work)
{
    vec *half = work, *wide = work + n * n;
    EACH (i, n) {
        wide[i] = rounding_of(n, splat(0), A + i * n, f->wide);
        EACH (j, n) half[i * n + j] = snapped_products(n, A + i * n, f->flat + j * n);
    }
    EACH (i, n) {
        EACH (j, i + 1) f->flat[i * n + j] = f->flat[j * n + i] = snapped_products(n, half + i * n, A + j * n);
        f->wide[i] = pick(f->flat[i * n + i] > wide[i], f->flat[i * n + i], wide[i]);
    }
    watch_flat(n, f);
}

/* Condition (mean, cov) of z on cell j. `high` (m) is the size of the terms in its variances. */
static void take_cell(tile *t, flat_state *f, flat_step s, idx j, vec *mean, vec *cov, vec *high, vec *work)
{
    const idx n = t->n, m = n + t->p;
    const lane_sensor sensor = sensor_in(t, 0);
    vec *c = s.looks + j * m, *gain = s.gains + 2 * j * m, *spread = work, *reach = work + m;
    EACH (i, m) c[i] = i < n ? sensor.observation[j * n + i] : splat(i == n + j);
    mask seen = t->cells[j] == t->cells[j], informs = ~every_lane();
    EACH (i, m) {
        spread[i] = sum_products(m, splat(0), cov + i * m, c);
        reach[i] = i < n ? snapped_products(n, f->flat + i * n, c) : splat(0);
        informs |= seen & (reach[i] != splat(0));
    }
    const mask is_plain = seen ^ informs; /* GCC 12 crashes on `& ~` here, for SSE2 */
    const vec variance = sum_products(m, splat(0), spread, c), size = rounding_of(m, splat(0), c, high);
    const vec flat_variance = sum_products(n, splat(0), reach, c), leading = pick(informs, flat_variance, variance);
    f->sound &= ~informs | (flat_variance > splat(PLAIN_SHARE) * rounding_of(n, splat(0), c, f->wide));
    f->sound &= informs | has_enough_noise(j, size, sensor, t->limit);
    f->sound &= (~is_plain | (variance * splat(t->limit) > size)) &
                (~seen | ((leading > splat(1e-290)) & (leading < splat(1e290))));
    const vec reciprocal = splat(1) / leading, precision = pick(is_plain, reciprocal, splat(0)),
              share = pick(informs, reciprocal, splat(0));
    const vec error = s.errors[j] = pick(seen, t->cells[j] - sum_products(m, sensor.offset[j], c, mean), splat(0));
    s.precisions[3 * j] = precision, s.precisions[3 * j + 1] = share,
                     s.precisions[3 * j + 2] = -variance * share * share;
    lane_deviance_scale(t->total, pick(seen, leading * splat(TWO_PI), splat(1)));
    t->total->sum = add_mul(t->total->sum, error * precision, error);
    f->left -= pick(informs, splat(1), splat(0));
    EACH (i, m) {
        gain[i] = add_mul(spread[i] * precision, reach[i], share);
        gain[m + i] = sub_mul(spread[i], gain[i], variance) * share;
        mean[i] = add_mul(mean[i], gain[i], error);
        vec terms = pick(informs, size * gain[i] * gain[i], splat(0));
        high[i] = pick(terms > high[i], terms, high[i]);
        EACH (k, i + 1) {
            vec rest = pick(informs, sub_mul(spread[i], gain[i], variance), splat(0));
            cov[i * m + k] = cov[k * m + i] = sub_mul(sub_mul(cov[i * m + k], gain[i], spread[k]), rest, gain[k]);
            if (i >= n) continue;
            vec before = f->flat[i * n + k],
                after = unless_rounding(sub_mul(before, reach[i] * share, reach[k]), magnitude(before));
            f->flat[i * n + k] = f->flat[k * n + i] = pick(f->left > splat(0), after, splat(0));
        }
    }
    watch_flat(n, f);
}

static void take_row(tile *t, flat_state *f, flat_step s, vec *work)
{
    const idx n = t->n, p = t->p, m = n + p;
    const lane_moments x = lane_moments_at(t->moments, n);
    const vec *R = sensor_in(t, 0).noise;
    vec *mean = work, *high = mean + m, *cov = high + m;
    EACH (i, m) {
        EACH (k, m)
            cov[i * m + k] = most(i, k) < n    ? x.cov[lower(i, k)]
                             : least(i, k) < n ? splat(0)
                                               : R[(most(i, k) - n) * p + least(i, k) - n];
        mean[i] = i < n ? x.mean[i] : splat(0), high[i] = i < n ? x.high[i] : cov[i * m + i];
    }
    EACH (j, p) take_cell(t, f, s, j, mean, cov, high, cov + m * m);
    EACH (i, n) {
        x.mean[i] = mean[i];
        copy_vectors(i + 1, x.cov + triangle(i), cov + i * m);
        f->sound &= (cov[i * m + i] * splat(t->limit) >= high[i]) & (magnitude(mean[i]) < splat(INFINITY));
    }
    restart_range(n, x);
    EACH (i, n > 1 ? n : 0) x.high[i] = pick(high[i] > x.high[i], high[i], x.high[i]);
}

/* A state is unknown where `flat` (n, n), which may be NULL, has a variance. */
static void report(tile *t, idx step, const vec *mean, const vec *cov, const vec *flat)
{
    const idx n = t->n;
    EACH (i, n) {
        mask unknown = flat ? flat[i * n + i] != splat(0) : ~every_lane();
        t->mean[i] = pick(unknown, splat(NAN), mean[i]);
        if (t->var) t->var[i] = pick(unknown, splat(INFINITY), cov[lower(i, i)]);
        EACH (j, t->cov ? n : 0)
            t->cov[i * n + j] = pick(flat ? unknown | (flat[j * n + j] != splat(0)) : unknown,
                                     splat(i == j ? INFINITY : NAN), cov[lower(i, j)]);
    }
    t->first = step, t->count = 1;
    tile_unload(t);
}

static void hand_over(tile *t, tile *main, int lanes, idx step)
{
    const mask which = lanes_in(lanes);
    EACH (i, main->table ? t->n : lane_moments_size(t->n))
        main->moments[i] = pick(which, t->moments[i], main->moments[i]);
    main->total->sum = pick(which, t->total->sum, main->total->sum);
    main->total->product = pick(which, t->total->product, main->total->product);
    EACH (own, LANES)
        if (lanes >> own & 1) t->lanes[own].steps = main->lanes[own].begin = step, main->lanes[own].steps -= step;
}

int flat_lanes_forward(flat_lanes *o, tile *main, idx until, idx spare)
{
    tile *t = &o->tile;
    const idx n = t->n;
    const lane_moments x = lane_moments_at(t->moments, n);
    flat_state f = {o->work, o->work + n * n, splat(0), every_lane()};
    vec *work = f.wide + n;
    memcpy(t->lanes, main->lanes, sizeof t->lanes);
    tile_begin(t), tile_read_prior(t), tile_read_constant(t, &t->job->model.prior_flat, n, f.wide);
    EACH (i, n) {
        f.left += pick(f.wide[i] != splat(0), splat(1), splat(0));
        f.wide[i] *= f.wide[i];
        EACH (j, n) f.flat[i * n + j] = i == j ? f.wide[i] : splat(0);
    }
    int open = ALL_LANES, done = 0;
    for (idx step = 0;; step++) {
        EACH (own, LANES)
            if (open >> own & 1 && t->lanes[own].steps < step + spare) open ^= 1 << own, t->lanes[own].steps = 0;
        if (!open || step > o->most_steps) return done;
        tile_load(t, step, step + 1, true);
        if (step > 0) {
            open &= move_lanes(n, x, move_in(t, 0), t->limit, t->work);
            move_flat(n, &f, move_in(t, 0).transition, work);
            copy_vectors(n * n, step_at(o, step - 1).transition, move_in(t, 0).transition);
        }
        open &= lane_bits(f.sound);
        const int ready = !until || step == until ? open & lane_bits(f.left == splat(0)) : 0;
        if (ready) hand_over(t, main, ready, step);
        done |= ready, open ^= ready;
        if (!open) return done;
        const flat_step s = step_at(o, step);
        copy_vectors(n, s.mean, x.mean), write_square(n, s.cov, x.cov), copy_vectors(n * n, s.flat, f.flat);
        if (t->verb == KA_PREDICT) report(t, step, x.mean, x.cov, f.flat);
        take_row(t, &f, s, work);
        if (t->verb == KA_FILTER) report(t, step, x.mean, x.cov, f.flat);
    }
}

/* The terms of r and N in powers of 1 / κ, for z. */
typedef struct {
    idx size, orders; /* of z; how many of N's terms are needed */
    vec *adjoints;    /* (2, size) */
    vec *curvatures;  /* (3, size, size) */
    vec *heft;        /* (size) the size of the terms in the diagonal of N's last */
} flat_adjoint;

/* x⁺ = A x + w. On entry the terms are those of x⁺, in the place of x. */
static void move_back_flat(idx n, idx m, const flat_adjoint *b, const vec *A, vec *work)
{
    const idx z = b->size;
    vec *map = work, *later = map + z * n, *half = later + n; /* (z, n) the transpose of [A 0 I] */
    EACH (i, z)
        EACH (k, n) map[i * n + k] = i < n ? A[k * n + i] : splat(i == m + k);
    EACH (order, 2) {
        copy_vectors(n, later, b->adjoints + order * z);
        EACH (i, z) b->adjoints[order * z + i] = sum_products(n, splat(0), map + i * n, later);
    }
    copy_vectors(n, later, b->heft);
    EACH (i, n) b->heft[i] = rounding_of(n, splat(0), map + i * n, later);
    EACH (order, b->orders) {
        vec *N = b->curvatures + order * z * z;
        EACH (i, z)
            EACH (k, n) half[i * n + k] = sum_products(n, splat(0), map + i * n, N + k * z);
        EACH (i, z)
            EACH (j, i + 1) N[i * z + j] = N[j * z + i] = sum_products(n, splat(0), half + i * n, map + j * n);
    }
}

/* r += c (e / F - K'r), and N = (I - K c')' N (I - K c') + c c' / F, term by term. One side at a time keeps the digits.
 */
static void undo_cell(idx n, idx m, const flat_adjoint *b, flat_step s, idx j, vec *work)
{
    const idx z = b->size;
    const vec *c = s.looks + j * m, *gain = s.gains + 2 * j * m, *precision = s.precisions + 3 * j;
    for (idx order = 1; order >= 0; order--) {
        vec *r = b->adjoints + order * z, pull = sum_products(m, splat(0), gain, r);
        if (order) pull = sum_products(m, pull, gain + m, r - z);
        EACH (i, m) r[i] = add_mul(r[i], c[i], precision[order] * s.errors[j] - pull);
    }
    EACH (side, 2)
        for (idx order = b->orders - 1; order >= 0; order--) {
            vec *N = b->curvatures + order * z * z;
            EACH (i, z) {
                vec pull = side && i < m ? -precision[order] * c[i] : splat(0);
                pull = sum_products(m, pull, gain, N + i * z);
                if (order) pull = sum_products(m, pull, gain + m, N - z * z + i * z);
                EACH (k, z) work[k * z + i] = k < m ? sub_mul(N[i * z + k], pull, c[k]) : N[i * z + k];
            }
            copy_vectors(z * z, N, work);
        }
    EACH (i, n) b->heft[i] = sub_mul(b->heft[i], precision[2], c[i] * c[i]);
}

/* Row i of N P + N₁ W, or with `order` 1, of N₁ P + N₂ W. */
static void spread_row(idx n, const flat_adjoint *b, flat_step s, idx order, idx i, vec *out)
{
    const vec *N = b->curvatures + (order * b->size + i) * b->size;
    EACH (k, n)
        out[k] = sum_products(n, sum_products(n, splat(0), N, s.cov + k * n), N + b->size * b->size, s.flat + k * n);
}

/* V = P - P (N P + N₁ W) - W (N₁ P + N₂ W) */
static mask smooth_flat_cov(const tile *t, const flat_adjoint *b, flat_step s, vec *V, vec *work)
{
    const idx n = t->n, z = b->size;
    mask sound = every_lane();
    EACH (order, 2)
        EACH (k, n) spread_row(n, b, s, order, k, work + (order * n + k) * n);
    EACH (i, n) {
        const vec *P = s.cov + i * n, *W = s.flat + i * n;
        vec size = rounding_of(n, P[i], W, b->heft);
        EACH (j, i + 1) V[triangle(i) + j] = P[j];
        EACH (k, n) {
            size += magnitude(P[k] * P[k] * b->curvatures[k * z + k]) +
                    magnitude(W[k] * W[k] * b->curvatures[(2 * z + k) * z + k]);
            EACH (j, i + 1) V[triangle(i) + j] -= add_mul(P[k] * work[k * n + j], W[k], work[(n + k) * n + j]);
        }
        sound &= V[lower(i, i)] * splat(t->limit) >= size;
    }
    return sound;
}

/* ρ is the part of r for (w, v), and Ν that of N. */
static void add_to_score(tile *main, const flat_adjoint *b, flat_step s, const vec *estimate, mask lanes, vec *work)
{
    const idx n = main->n, m = n + main->p, z = b->size;
    EACH (i, m) {
        const idx own = i < n ? m + i : i;
        vec *sums = main->sums + i * lane_sums_width(n, main->p), slope = b->adjoints[own];
        if (b->orders) spread_row(n, b, s, 0, own, work);
        EACH (j, i + 1) {
            const idx other = j < n ? m + j : j;
            sums[j] += pick(lanes, slope * b->adjoints[other] - (b->orders ? b->curvatures[own * z + other] : splat(0)),
                            splat(0));
        }
        EACH (k, n) sums[m + k] += pick(lanes, slope * estimate[k] - (b->orders ? work[k] : splat(0)), splat(0));
        sums[m + n] += pick(lanes, slope, splat(0));
    }
}

int flat_lanes_backward(flat_lanes *o, tile *main, int lanes)
{
    tile *t = &o->tile;
    const idx n = t->n, m = n + t->p, z = main->sums ? m + n : m,
              orders = t->cov || t->var             ? 3
                       : main->sums && !main->table ? 2
                                                    : 0;
    const flat_adjoint b = {z, orders, o->work, o->work + 2 * z, o->work + 2 * z + 3 * z * z};
    vec *estimate = b.heft + z, *V = t->moments, *work = estimate + n;
    idx steps = 0;
    int active = 0;
    EACH (own, LANES) steps = most(steps, t->lanes[own].steps = lanes >> own & 1 ? main->lanes[own].begin : 0);
    for (idx step = steps - 1; step >= 0; step--) {
        int starting = 0;
        EACH (own, LANES) starting |= (t->lanes[own].steps == step + 1) << own;
        const mask starts = lanes_in(starting);
        EACH (i, starting ? n : 0) {
            b.heft[i] = pick(starts, splat(0), b.heft[i]);
            EACH (order, 2)
                b.adjoints[order * z + i] =
                    pick(starts, order ? splat(0) : main->adjoint[i], b.adjoints[order * z + i]);
            EACH (order, orders)
                EACH (j, n) {
                    vec *own = b.curvatures + (order * z + i) * z + j;
                    *own = pick(starts, order ? splat(0) : main->curvature[lower(i, j)], *own);
                }
        }
        active |= starting;
        const flat_step s = step_at(o, step);
        move_back_flat(n, m, &b, s.transition, work);
        for (idx j = t->p - 1; j >= 0; j--) undo_cell(n, m, &b, s, j, work);
        EACH (i, n)
            estimate[i] =
                sum_products(n, sum_products(n, s.mean[i], s.cov + i * n, b.adjoints), s.flat + i * n, b.adjoints + z);
        if (orders == 3) lanes &= ~active | lane_bits(smooth_flat_cov(t, &b, s, V, work));
        if (main->sums) add_to_score(main, &b, s, estimate, lanes_in(active), work);
        else report(t, step, estimate, V, NULL);
    }
    EACH (i, main->sums ? n : 0) { /* for the gradient in the prior */
        main->adjoint[i] = pick(lanes_in(active), b.adjoints[i], main->adjoint[i]);
        EACH (j, orders ? i + 1 : 0)
            main->curvature[lower(i, j)] =
                pick(lanes_in(active), b.curvatures[i * z + j], main->curvature[lower(i, j)]);
    }
    return lanes;
}
