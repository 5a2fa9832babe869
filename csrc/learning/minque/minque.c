/* MINQUE's workspace, coefficients and report. */
#include "learning/minque/step.h"

static void place(idx rows, idx cols, mat out, const double *in)
{
    EACH (i, rows) copy_exactly(cols, row(out, i), in + i * cols);
}

static void start(minque *v, const series *s)
{
    idx n = v->n, m = v->m, orders = v->shape.orders;
    clear_rows(orders * padded(m), m, plane(v->cov, m, 0));
    EACH (j, v->shape.firsts) copy_rows(m - n, m, from(plane(v->cov, m, j), n, 0), from(plane(v->noise, m, j), n, 0));
    /* Any variance may be added to a flat state. One is needed where the first cells have no noise. */
    EACH (j, v->shape.firsts) place(n, n, plane(v->cov, m, j), entry(s, &s->model[j].prior_cov, 0));
    clear_rows(v->shape.firsts, m, (mat){v->data.mean, padded(m)});
    copy_exactly(n, v->data.mean, entry(s, &s->model->prior_mean, 0));
    EACH (j, orders) v->sums[j] = v->gross[j] = 0;
    v->count = 0, v->log_det = NO_DEVIANCE;
    opening_start(v, entry(s, &s->model->prior_flat, 0));
    sandwich_start(v, s);
}

void minque_load(minque *v, const series *s, idx t)
{
    const ka_plan *plan = &v->base.plan;
    idx n = v->n, m = v->m, p = s->model->outputs, before = most(t - 1, 0);
    bool varies = false;
    const double *given;
#define IS_NEW(stack, at)                                                                                              \
    (varies |= (stack).per_step != 0,                                                                                  \
     (t == 0 || !v->has_constants || (stack).per_step) && (given = entry(s, &(stack), at)))
    if (IS_NEW(s->model->transition, before)) {
        EACH (i, n)
            EACH (j, n) AT(v->transition_t, j, i) = given[i * n + j];
        v->is_sparse =
            v->moved == n && sparse_capacity(n) && sparse_from_dense(n, &v->entries, transposed(v->transition_t));
    }
    if (IS_NEW(s->model->observation, t)) place(p, n, v->observation, given), v->whitening.known = false;
    EACH (k, plan->count) {
        mat noise = plane(v->noise, m, k);
        idx slot = k < v->shape.firsts ? k : k - v->shape.firsts + v->shape.orders;
        if (v->moved == n && IS_NEW(plan->models[k].process_cov, before)) place(n, n, noise, given);
        if (v->moved > n && IS_NEW(plan->models[k].process_cov, t)) place(n, n, from(noise, n + p, n + p), given);
        if (IS_NEW(plan->models[k].cross_cov, t))
            EACH (i, n)
                EACH (j, p) AT(noise, n + p + i, n + j) = AT(noise, n + j, n + p + i) = given[i * p + j];
        if (!IS_NEW(plan->models[k].obs_cov, t)) continue;
        if (m > n) place(p, p, from(noise, n, n), given);
        else if (plan->table) v->whitening.multiples[slot] = *given / *plan->table, v->whitening.known = false;
        else
            EACH (i, p) AT(v->own_noise, i, slot) = given[i * p + i];
    }
    v->has_constants = true, v->loaded = !varies;
    if (t == 0) start(v, s);
}

static void factor_seen(minque *v, const series *s, idx t, const double *y)
{
    whitening *w = &v->whitening;
    idx n = v->n, p = s->model->outputs;
    unpack(p, p, w->rows, v->base.plan.table), unpack(p, n, v->observation, entry(s, &s->model->observation, t));
    EACH (i, p) {
        if (!(w->seen[i] = !isnan(y[i]))) continue;
        EACH (j, i) {
            double share = w->seen[j] ? AT(w->rows, j, i) / AT(w->rows, j, j) : 0;
            add_scaled(p - (i & -(idx)LANES), &AT(w->rows, i, i & -(idx)LANES), -share,
                       &AT(w->rows, j, i & -(idx)LANES));
            add_scaled(n, row(v->observation, i), -share, row(v->observation, j));
            AT(w->shares, i, j) = share;
        }
        scale_row(v->shape.orders + v->sandwich.truths, row(v->own_noise, i), AT(w->rows, i, i), w->multiples);
    }
    w->known = true;
}

/* A wide row is at most n cells, and others that are noise alone. Their variance is Σ θ_k ρ_k, and 1 at the weights. */
static idx project_row(minque *v, const series *s, idx t, double *y)
{
    projection *pr = &v->projection;
    const double *multiples = v->whitening.multiples;
    if (!v->whitening.known || !projection_fits(pr, y)) {
        projection_make(pr, entry(s, &s->model->observation, t), v->base.plan.table, y);
        copy_rows(pr->rank, v->n, v->observation, pr->observation);
        EACH (i, pr->rank) copy_exactly(v->shape.orders + v->sandwich.truths, row(v->own_noise, i), multiples);
        v->whitening.known = true, v->whitening.others = (double)-pr->rank;
        EACH (j, pr->p) v->whitening.others += pr->seen[j];
    }
    double count = v->whitening.others, squares = project(pr, y, y) - pr->constant;
    v->count += count, v->log_det.sum += pr->constant - count * LOG_2PI;
    for (idx j = 0; j < v->shape.orders; j++) {
        order_pair pair = v->shape.pairs[j];
        v->sums[j] += j < v->shape.firsts ? multiples[j] * squares : count * multiples[pair.k] * multiples[pair.l];
        if (j && j < v->shape.firsts) v->gross[j] += count * multiples[j] * multiples[j];
    }
    if (v->sandwich.truths) sandwich_add_noise(v, count);
    return pr->rank;
}

idx minque_whiten(minque *v, const series *s, idx t, double *y)
{
    whitening *w = &v->whitening;
    idx p = s->model->outputs, seen = 0, same = 0;
    EACH (i, p) seen += !isnan(y[i]);
    if (!seen) return 0;
    if (v->projection.p) return project_row(v, s, t, y);
    EACH (i, p) same += w->seen[i] == !isnan(y[i]);
    if (!w->known || same < p) factor_seen(v, s, t, y);
    EACH (i, p)
        EACH (j, i)
            if (w->seen[j]) y[i] -= AT(w->shares, i, j) * y[j];
    return p;
}

static ka_code step(ka_recursion *r, const series *s, idx t)
{
    minque *v = (minque *)r;
    return run_minque(v, v->n, v->m, v->moved, s, t);
}

/* The number of contrasts, the log-determinant, the sum of squares, q (K), S (K, K), the gross S_kk (K), the sandwich
 * (K, K, truths, truths), the state's mean (n), and each component's share of its error (K, n, n). */
static void report(ka_recursion *r, double *out)
{
    minque *v = (minque *)r;
    idx n = v->n, m = v->m, K = v->shape.firsts - 1, orders = v->shape.orders;
    double *cov = v->reported, *mean = cov + orders * plane_size(m), *sums = mean + (1 + K) * padded(m);
    double *unknown = sums + orders;
    deviance log_det = v->log_det;
    copy_exactly(orders * plane_size(m), cov, v->cov);
    copy_exactly((1 + K) * padded(m), mean, v->data.mean);
    copy_exactly(orders, sums, v->sums);
    EACH (i, n) unknown[i] = 0;
    if (v->opening.active) {
        opening_substitute(v, unknown);
        opening_fold_means(v, (linear){1, 1, padded(m), mean, NULL, v->data.right});
        opening_fold(v, cov, sums, &log_det);
    }
    *out++ = v->count, *out++ = deviance_value(log_det);
    EACH (j, 1 + K) *out++ = sums[j];
    for (idx j = 1 + K; j < orders; j++) {
        idx k = v->shape.pairs[j].k - 1, l = v->shape.pairs[j].l - 1;
        out[k * K + l] = out[l * K + k] = sums[j];
    }
    archive rest = {out + K * K, false, false};
    walk_numbers(&rest, K, v->gross + 1);
    walk_numbers(&rest, K * K * v->sandwich.truths * v->sandwich.truths, v->sandwich.sums);
    EACH (i, n) *rest.at++ = unknown[i] != 0 || !r->steps ? NAN : mean[i];
    EACH (k, K)
        EACH (i, n)
            EACH (j, n) *rest.at++ = AT(plane(cov, m, 1 + k), most(i, j), least(i, j));
}

static void walk(ka_recursion *r, archive *a)
{
    minque *v = (minque *)r;
    idx n = v->n, m = v->m, moved = v->moved;
    walk_numbers(a, 1, &v->count), walk_numbers(a, 1, &v->log_det.sum), walk_numbers(a, 1, &v->log_det.product);
    walk_numbers(a, v->shape.orders, v->sums), walk_numbers(a, v->shape.firsts, v->gross);
    walk_numbers(a, n, v->intercept), walk_matrix(a, v->shape.firsts, moved, (mat){v->data.mean, padded(m)});
    EACH (j, v->shape.orders) walk_matrix(a, moved, moved, plane(v->cov, m, j));
    walk_opening(v, a);
    walk_sandwich(v, a);
}

ka_recursion *minque_open(arena *a, const ka_plan *plan)
{
    minque *v = arena_take(a, 1, sizeof *v);
    if (!v) return NULL;
    bool diagonal = true, correlated = false;
    EACH (k, plan->count) diagonal &= plan->models[k].independent, correlated |= plan->models[k].cross_cov.data != NULL;
    idx n = plan->models->states, p = plan->models->outputs, truths = plan->truths;
    idx m = correlated ? 2 * n + p : diagonal || plan->table ? n : n + p;
    idx firsts = plan->count - truths, K = firsts - 1, orders = firsts * (firsts + 1) / 2;
    v->n = n, v->m = m, v->moved = correlated ? m : n, v->sandwich.truths = truths;
    v->shape = (jet_shape){firsts, orders, arena_take(a, orders, sizeof(order_pair))};
    v->transition_t = take_matrix(a, v->moved, m), v->observation = take_matrix(a, p, m);
    v->entries = take_sparse(a, n);
    v->noise = take_doubles(a, (plan->count + 1) * plane_size(m)), v->own_noise = take_matrix(a, p, orders + truths);
    v->intercept = take_doubles(a, padded(m)), v->cov = take_doubles(a, orders * plane_size(m));
    v->data = (linear){
        1, 1, padded(m), take_doubles(a, firsts * padded(m)), take_doubles(a, firsts), take_doubles(a, n * firsts)};
    v->sums = take_doubles(a, orders), v->gross = take_doubles(a, orders), v->log_det = NO_DEVIANCE;
    v->variance = take_doubles(a, orders), v->weight = take_doubles(a, orders);
    v->spread = take_matrix(a, orders, m), v->gain = take_matrix(a, firsts, m);
    v->scratch = take_square(a, m), v->turned = take_square(a, m);
    v->reported = take_doubles(a, orders * (plane_size(m) + padded(m) + 1) + n);
    if (plan->table) v->whitening.multiples = take_doubles(a, padded(orders + truths));
    if (plan->table && p > n) projection_open(&v->projection, a, n, p, diagonal);
    else if (plan->table)
        v->whitening = (whitening){take_matrix(a, p, p), take_matrix(a, p, p), v->whitening.multiples,
                                   arena_take(a, p, sizeof(bool)), false};
    sandwich_open(v, a);
    opening_open(v, a, most(m, v->sandwich.size));
    if (a->failed) return NULL;

    idx j = firsts;
    for (idx k = 1; k <= K; k++)
        for (idx l = k; l <= K; l++) v->shape.pairs[j++] = (order_pair){k, l};
    EACH (i, m > n ? p : 0) AT(v->observation, i, n + i) = 1;
    EACH (i, correlated ? n : 0) AT(v->transition_t, n + p + i, i) = 1;
    minque_kernel *fixed = correlated ? NULL : minque_fixed(n, m - n);
    double width = (double)(m + v->sandwich.size);
    v->base.step = fixed ? fixed : step, v->base.report = report, v->base.walk = walk;
    v->base.report_size = 3 + K * (2 + K + K * truths * truths + n * n) + n;
    v->base.step_effort = 1000 + 4 * (double)(orders * (n + p)) * width * width;
    return &v->base;
}
