/* One row of the adaptive filter, compiled for fixed and for general sizes. */
#ifndef KA_ADAPTIVE_STEP_H
#define KA_ADAPTIVE_STEP_H

#include "learning/adaptive/adaptive.h"
#include "linalg/factor.h"

/* A pivot this much smaller than its column is rounding. */
#define SINGULAR 1e-13

INLINE idx factor_width(idx n, idx p) { return 2 * padded(n) + padded(p); }
INLINE mat block_of(const adaptive *f, idx n, idx p, idx which)
{
    return (mat){f->factor.at + which * padded(n), factor_width(n, p)};
}

/* Rotate the last three rows into the factor, whose older ones fade. */
INLINE void add_triple(adaptive *f, idx n, idx p)
{
    mat factor = block_of(f, n, p, 0);
    idx width = factor.stride;
    double *z = f->work, fade = sqrt(f->base.plan.forgetting);
    copy_rows(1, width, one_row(z), one_row(f->recent));
    EACH (i, 2 * n + p) {
        idx block = least(i / n, 2), first = block * padded(n), col = first + i - block * n;
        double a = fade * AT(factor, i, col), b = z[col], squares = a * a + b * b, c = 1, s = 0;
        if (!RARELY(!(squares > 1e-290 && squares < 1e290))) {
            double inverse = 1 / squares, norm = sqrt(squares);
            c = a * inverse * norm, s = b * inverse * norm;
        } else if (b != 0) {
            c = a / hypot(a, b), s = b / hypot(a, b);
        }
        FOR(idx j = first; j < width; j += LANES)
        {
            vec own = splat(fade) * load(&AT(factor, i, j)), rest = load(z + j);
            vec left = sub_mul(splat(c) * rest, splat(s), own);
            store(&AT(factor, i, j), add_mul(splat(c) * own, splat(s), rest));
            store(z + j, pick(counting(j) == splat((double)col), splat(0), left));
        }
    }
    f->triples = f->base.plan.forgetting * f->triples + 1;
}

/* out = left⁻¹ right, by Gauss and Jordan. Returns false if `left` is singular beside its columns' squared `sizes`. */
INLINE bool solve_rows(adaptive *f, idx n, mat out, mat left, mat right, const double *sizes)
{
    mat both = {f->system.at, 2 * padded(n)};
    copy_rows(n, n, both, left), copy_rows(n, n, from(both, 0, padded(n)), right);
    EACH (j, n) {
        idx pivot = j;
        FOR(idx i = j + 1; i < n; i++) pivot = fabs(AT(both, i, j)) > fabs(AT(both, pivot, j)) ? i : pivot;
        double value = AT(both, pivot, j);
        if (!(value * value > SINGULAR * SINGULAR * sizes[j])) return false;
        EACH_VECTOR (k, both.stride) {
            vec scaled = load(&AT(both, pivot, k)) * splat(1 / value);
            store(&AT(both, pivot, k), load(&AT(both, j, k))), store(&AT(both, j, k), scaled);
        }
        EACH (i, n)
            if (i != j) add_scaled(both.stride, row(both, i), -AT(both, i, j), row(both, j));
    }
    EACH (i, n) unpack(1, n, from(out, i, 0), &AT(both, i, padded(n))); /* with zeros for padding */
    return true;
}

/* Whether all pivots are positive; with `semi`, a row of zeros will do too. */
INLINE bool is_definite(idx n, mat cov, mat work, bool semi)
{
    copy_rows(n, n, work, cov);
    EACH (j, n) {
        double pivot = AT(work, j, j);
        if (!(pivot > 0) && !(semi && dot(n - j, &AT(work, j, j), &AT(work, j, j)) == 0)) return false;
        double inverse = pivot > 0 ? 1 / pivot : 0;
        FOR(idx i = j + 1; i < n; i++) add_scaled(n, row(work, i), -AT(work, j, i) * inverse, row(work, j));
    }
    return true;
}

/* out (cols, cols) = the mean products of the errors F_3 - `earlier` `transition_t`, which has `depth` rows, and of
 * F_4. */
INLINE void error_moments(adaptive *f, idx n, idx p, idx cols, mat out, mat earlier, idx depth, mat transition_t)
{
    mat errors = {f->errors.at, padded(p)}, last = block_of(f, n, p, 2);
    copy_rows(2 * n + p, cols, errors, last);
    MULTIPLY(.rows = depth, .cols = n, .depth = n, .out = errors, .start = errors, .left = plain(earlier),
             .right = transition_t, .subtract = true);
    MULTIPLY(.rows = cols, .cols = cols, .depth = 2 * n + p, .out = out, .left = transposed(errors), .right = errors);
    EACH (i, cols) scale_row(cols, row(out, i), 1 / f->triples, row(out, i));
}

/* Their (2.2) in place of that: add the last row's own error, u[t] - A^lag u[t-lag], to the sum. */
INLINE void running_moments(adaptive *f, idx n, idx lag, idx cols, mat out, mat transition_t)
{
    double *error = f->errors.at, forgetting = f->base.plan.forgetting;
    mat sum = f->squares[lag - 1];
    copy_rows(1, f->p, one_row(error), one_row(f->recent + 2 * padded(n)));
    EACH (i, n) add_scaled(n, error, -f->recent[(2 - lag) * padded(n) + i], row(transition_t, i));
    EACH (i, cols)
        EACH (j, cols) {
            AT(sum, i, j) = forgetting * AT(sum, i, j) + error[i] * error[j];
            AT(out, i, j) = AT(sum, i, j) / (f->triples + 2 * (forgetting == 1)); /* they divide by the rows */
        }
}

/* With B_i the mean square of u[t] - A^i u[t-i]:  R = (B_1 + A⁻¹ (B_1 - B_2) A⁻¹') / 2,  Q = B_1 - R - A R A'. */
INLINE idx estimate(adaptive *f, idx n, idx p)
{
    mat oldest = block_of(f, n, p, 0), middle = block_of(f, n, p, 1), last = block_of(f, n, p, 2);
    mat transition_t = {f->transition_t.at, padded(n)}, Q = {row(f->process, 1), padded(n)},
        noise = {f->noise.at, padded(p)};
    mat one = {f->one.at, padded(n)}, two = {f->two.at, padded(n)}, back = {f->back.at, padded(n)};
    bool running = f->base.plan.running;
    if (f->triples <= (double)(n - running)) return UNAVAILABLE;
    column_squares(2 * n + p, oldest.stride, f->sizes, oldest);
    EACH (j, n)
        if (!(AT(oldest, j, j) * AT(oldest, j, j) > SINGULAR * SINGULAR * f->sizes[j])) return UNAVAILABLE;
    if (!solve_rows(f, n, transition_t, middle, last, f->sizes + padded(n)) ||
        !solve_rows(f, n, back, last, middle, f->sizes + 2 * padded(n)))
        return UNAVAILABLE;

    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = one, .left = plain(transition_t), .right = transition_t);
    if (running) {
        running_moments(f, n, 2, n, two, one), running_moments(f, n, 1, p, noise, transition_t);
    } else {
        error_moments(f, n, p, n, two, oldest, n, one), error_moments(f, n, p, p, noise, middle, 2 * n, transition_t);
    }
    copy_rows(n, n, Q, noise);
    EACH (i, n) add_scaled(n, row(two, i), -1, row(Q, i));
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = one, .left = plain(two), .right = back);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = two, .start = Q, .left = transposed(back), .right = one,
             .subtract = true);
    EACH (i, n) {
        scale_row(n, row(two, i), 0.5, row(two, i));
        add_scaled(n, row(Q, i), -1, row(two, i));
        if (p == n) copy_rows(1, n, from(noise, i, 0), from(two, i, 0));
        else copy_exactly(n, row(noise, i), row(two, i));
    }
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = one, .left = plain(two), .right = transition_t);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = Q, .start = Q, .left = transposed(transition_t), .right = one,
             .subtract = true);
    return is_definite(n, Q, one, false) && is_definite(p, noise, (mat){f->errors.at, padded(p)}, true) ? SOUND
                                                                                                        : INDEFINITE;
}

INLINE void filter_row(adaptive *f, idx n, idx p, const double *y)
{
    mat state = {f->state.at, padded(n)}, noise = {f->noise.at, padded(p)}, basis = {f->basis.at, padded(p)};
    if (f->quality != SOUND && f->run) { /* the guard: believe the row */
        copy_rows(1, n, state, one_row(f->recent + 2 * padded(n)));
        if (f->quality == UNAVAILABLE) clear_rows(n, n, cov_of(state));
        else copy_rows(n, n, cov_of(state), noise);
        f->unclipped = true;
    }
    if (f->quality == UNAVAILABLE || (f->quality == INDEFINITE && f->run)) return;
    if (f->unclipped) adaptive_clip(f);
    predict_gaussian(n, state, state, (mat){f->transition_t.at, padded(n)}, (mat){f->process.at, padded(n)},
                     (mat){f->one.at, padded(n)});
    f->unclipped = f->quality != SOUND;
    if (f->quality != SOUND) return;
    copy_rows(n, n, (mat){f->predicted.at, padded(n)}, cov_of(state));
    if (f->has_basis) {
        mat half = {f->errors.at, padded(p)}, obs_cov = {f->obs_cov.at, padded(p)};
        MULTIPLY(.rows = p, .cols = p, .depth = p, .out = half, .left = plain(noise), .right = basis);
        MULTIPLY(.rows = p, .cols = p, .depth = p, .out = obs_cov, .left = transposed(basis), .right = half);
        noise = obs_cov;
    }
    condition_gaussian(n, p, state, basis, noise, y, &NO_DEVIANCE, f->work);
}

INLINE ka_code run_adaptive(adaptive *f, idx n, idx p, idx t)
{
    const double *y = f->base.cells;
    bool complete = true;
    EACH (j, p) complete &= !isnan(y[j]);
    f->run = complete ? least((t ? f->run : 0) + 1, 3) : 0;
    if (complete) {
        mat recent = {f->recent, padded(n)};
        copy_rows(2, n, recent, from(recent, 1, 0));
        MULTIPLY(.rows = 1, .cols = p, .depth = p, .out = from(recent, 2, 0), .left = plain(one_row(y)),
                 .right = (mat){f->inverse.at, padded(p)});
    }
    if (f->run == 3) add_triple(f, n, p);
    if (f->run == 3 && (f->filters || f->base.plan.running)) f->quality = estimate(f, n, p);
    if (f->filters) filter_row(f, n, p, y);
    return KA_OK;
}

#endif
