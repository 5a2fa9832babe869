/* Setting the fast path up, and its kernels for sizes that are known only at run time. */
#include "base/archive.h"
#include "filter/fast/forward.h"
#include "filter/fast/score.h"
#include "linalg/factor.h"

idx general_forward(fast_path *f, const window *w, idx begin, idx end, deviance *total, const trace *out)
{
    return run_forward(f, f->n, f->p, w, begin, end, total, out);
}

idx general_backward(fast_path *f, const window *w, idx begin, idx end, const trace *out)
{
    return run_backward(f, f->n, f->p, w, begin, end, out);
}

idx general_score(fast_path *f, const window *w, idx begin, idx end, const trace *out)
{
    return run_score(f, f->n, f->p, w, begin, end, out);
}

void fast_score_given_gain(fast_path *f, const window *w, idx i, idx count, mat means, mat adjoints, const double *gaps,
                           mat out)
{
    idx n = f->n, p = f->p;
    fast_view v = view(f);
    score_view z = score_view_of(f->work, n, p);
    stage s = stage_in(w, slot_of(w, i), n, p);
    double *no_intercept = v.table.at;
    clear_rows(1, n + p, v.table);
    close_loop(f, n, p, &v, s, !f->is_sparse);
    find_carry(f, n, p, &v, &z);
    EACH (k, count) {
        copy_rows(1, n, one_row(v.adjoint), from(adjoints, k, 0));
        innovate(f, n, p, &v, s, row(means, k), k ? no_intercept : row(w->intercept, i), k ? gaps : w->cells + i * p);
        score_means(f, n, p, &v, &z, row(means, k), k ? NULL : z.centre, row(out, k));
        copy_rows(1, n, from(adjoints, k, 0), one_row(v.adjoint));
    }
    score_covariances(f, n, p, &v, &z, s, NULL);
    put_back(n, view(f).curvature, v.curvature);
}

/* Put each unit vector of (r, a, y) through one step. */
static void tabulate_score(fast_path *f, const window *w)
{
    idx n = f->n, p = f->p, width = 2 * n + p;
    fast_view v = view(f);
    score_view z = score_view_of(f->work, n, p);
    double *unit = z.table.at, *no_intercept = v.table.at, *kept = row(v.table, 1);
    clear_rows(1, n + p, v.table);
    clear_rows(1 + width, width + LANES, z.table);
    copy_exactly(n, kept, v.adjoint);
    EACH (i, width) {
        double *out = row(z.table, 1 + i);
        EACH (k, width) unit[k] = k == i;
        unpack(1, n, one_row(v.adjoint), unit);
        innovate(f, n, p, &v, stage_in(w, 0, n, p), unit + n, no_intercept, unit + 2 * n);
        score_means(f, n, p, &v, &z, unit + n, NULL, out);
        copy_exactly(n, out, v.adjoint);
    }
    EACH (k, width) unit[k] = k < n + p ? 0 : -z.centre[k - n - p];
    unpack(1, n, one_row(v.adjoint), kept);
    f->score_tabled = true;
}

void start_settled_run(fast_path *f, const window *w, idx first, idx count, const double *means, mat out)
{
    idx n = f->n, p = f->p, cols = f->detail == KA_NOISE_GRADIENT ? n + p : 2 * n + p;
    mat table = score_view_of(f->work, n, p).table;
    if (!f->score_tabled) tabulate_score(f, w);
    MULTIPLY(.rows = count, .cols = cols, .depth = n, .out = out, .start = one_row(table.at), .left = {means, n, 1},
             .right = from(table, 1 + n, 0));
    MULTIPLY(.rows = count, .cols = cols, .depth = p, .out = out, .start = out, .left = {w->cells + first * p, p, 1},
             .right = from(table, 1 + 2 * n, 0));
}

void finish_settled_run(const fast_path *f, idx count, mat out)
{
    idx n = f->n, p = f->p;
    MULTIPLY(.rows = count, .cols = f->detail == KA_NOISE_GRADIENT ? p : n + p, .depth = n, .out = from(out, 0, n),
             .start = from(out, 0, n), .left = plain(out), .right = from(score_view_of(f->work, n, p).table, 1, n));
}

void fast_open(fast_path *f, arena *a, idx n, idx p, const ka_job *job)
{
    *f = (fast_path){.n = n,
                     .p = p,
                     .gemm = job->gemm,
                     .detail = job->detail,
                     .score = fixed_score(n, p),
                     .forward = fixed_forward(n, p),
                     .backward = fixed_backward(n, p)};
    if (!f->forward) f->forward = general_forward, f->backward = general_backward, f->score = general_score;
    f->limit = job->precision == KA_FAST ? RECKLESS_LIMIT : WATCHFUL_LIMIT;
    f->cell_noise = take_doubles(a, p);
    f->noise_work = take_matrix(a, p + 1, p);
    f->work = take_doubles(a, fast_work_size(n, p) + (job->verb == KA_SCORE ? score_work_size(n, p) : 0));
    if (sparse_capacity(n)) f->transition = take_sparse(a, n), f->transition_transposed = take_sparse(a, n);
}

void fast_analyse(fast_path *f, const window *w)
{
    stage s = stage_in(w, 0, f->n, f->p);
    f->is_sparse = sparse_capacity(f->n) && !w->source.model->transition.per_step &&
                   sparse_from_dense(f->n, &f->transition, plain(s.map)) &&
                   sparse_from_dense(f->n, &f->transition_transposed, plain(s.map_t));
    f->independent = w->source.model->independent || w->projects;
    f->has_floor = false;
    clear_rows(1, f->n, one_row(view(f).floor));
}

void fast_find_floor(fast_path *f, const window *w, mat noise, idx rank)
{
    idx n = f->n;
    fast_view v = view(f);
    mat shock = v.spread, later = v.extra; /* the noise's effect on the state after each of n steps */
    copy_rows(rank, n, shock, noise);
    EACH (lag, n) {
        column_squares(rank, n, v.vector, shock);
        EACH (i, n) v.floor[i] = larger(v.floor[i], FLOOR_SHARE * v.vector[i]);
        MULTIPLY(.rows = rank, .cols = n, .depth = n, .out = later, .left = plain(shock),
                 .right = stage_in(w, 0, n, f->p).map_t);
        copy_rows(rank, n, shock, later);
    }
    EACH (i, n) f->has_floor |= v.floor[i] > 0;
}

/* out (p) = the pivots of R, or of C Q C' + R: the least variance that a cell can have, given the earlier cells. */
static void find_least_variances(const fast_path *f, stage s, bool with_process, double *out)
{
    idx n = f->n, p = f->p;
    fast_view v = view(f);
    mat rows = f->noise_work, C = from(s.map, n, 0);
    if (with_process)
        MULTIPLY(.rows = p, .cols = n, .depth = n, .out = v.extra, .left = plain(C), .right = s.noise, .gemm = f->gemm);
    EACH (j, p) {
        EACH (k, j + 1)
            AT(rows, j, k) = AT(s.noise, n + j, n + k) + (with_process ? dot(n, row(v.extra, j), row(C, k)) : 0);
        EACH (k, j + 1) {
            double rest = AT(rows, j, k) - dot(k, row(rows, j), row(rows, k));
            if (k < j) AT(rows, j, k) = AT(rows, k, k) > 0 ? rest / AT(rows, k, k) : 0;
            else AT(rows, j, j) = sqrt(out[j] = larger(rest, 0));
        }
    }
    if (f->has_floor)
        EACH (j, p)
            EACH (k, n) out[j] = larger(out[j], AT(C, j, k) * AT(C, j, k) * v.floor[k]);
}

void fast_find_cell_noise(fast_path *f, const window *w)
{
    if (!w->varies) find_least_variances(f, stage_in(w, 0, f->n, f->p), true, f->cell_noise);
}

bool cells_have_enough_noise(const fast_path *f, stage s)
{
    double *noise = row(f->noise_work, f->p);
    EACH (with_process, 2) {
        find_least_variances(f, s, with_process, noise);
        bool enough = true;
        EACH (j, f->p) enough &= noise[j] * f->limit > view(f).size[f->n + j];
        if (enough) return true;
    }
    return false;
}

const double *rounding_scale(const fast_path *f, mat cov)
{
    fast_view v = view(f);
    EACH (i, f->n) v.size[i] = larger(AT(cov, i, i), v.floor[i] / FLOOR_SHARE);
    return v.size;
}

void fast_restart(fast_path *f)
{
    fast_view v = view(f);
    EACH (i, f->n) v.high[i] = 0, v.low[i] = INFINITY;
    widen_range(f->n, &v, v.cov);
    f->frozen = f->tabled = false;
}

void fast_turn_back(fast_path *f)
{
    fast_view v = view(f);
    clear_rows(1, f->n, one_row(v.adjoint));
    clear_rows(f->n, f->n, v.curvature);
    f->gain_known = f->adjoint_settled = false;
}

void write_lag_one(const fast_path *f, double *out)
{
    idx n = f->n;
    fast_view v = view(f);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v.result, .start = v.closed_loop, .left = plain(v.later_cov),
             .right = v.scratch, .subtract = true, .gemm = f->gemm);
    MULTIPLY(.rows = n, .cols = n, .depth = n, .out = v.scratch, .left = plain(v.result), .right = v.cov,
             .gemm = f->gemm);
    EACH (i, n) copy_exactly(n, out + i * n, row(v.scratch, i));
}

void fast_write_gains(const fast_path *f, const window *w, idx i, const double *cov, double *out)
{
    idx n = f->n, p = f->p;
    fast_view v = view(f);
    v.cov = v.later_cov; /* the filter's own state stays as it is */
    unpack(n, n, v.cov, cov);
    find_gain(f, n, p, &v, stage_in(w, slot_of(w, i), n, p), w->cells + i * p);
    filter_cov(f, n, p, &v, false);
    archive a = {out, false, false};
    walk_matrix(&a, n, n, v.cov), walk_matrix(&a, p, n + p, v.gain), walk_numbers(&a, p, v.precision),
        walk_matrix(&a, p, n, v.scaled);
}
