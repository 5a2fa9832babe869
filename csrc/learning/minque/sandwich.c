/* The covariance of q under Gaussian noise, whatever the weights.
 *
 * The linear entries s are linear in the noise, with a - x in place of the mean a. A cell adds e b_k to q_k, where e
 * and b_k are among them. So Π = Cov s and N_k = Cov(q_k, s s') are all that the next cell needs. Both change as s
 * does. */
#include "learning/minque/minque.h"

typedef void change(minque *v, linear s, idx cell);

static idx error_at(const minque *v) { return v->shape.firsts * v->m; }
static idx in_use(const minque *v) { return v->opening.active ? v->sandwich.size : error_at(v) + v->shape.firsts; }
static mat matrix(const minque *v, idx which) { return plane(v->sandwich.matrices, v->sandwich.size, which); }

static idx matrix_count(const minque *v)
{
    idx truths = v->sandwich.truths;
    return truths + (v->shape.firsts - 1) * truths * truths;
}

void sandwich_open(minque *v, arena *a)
{
    sandwich *w = &v->sandwich;
    idx K = v->shape.firsts - 1;
    w->size = w->truths ? v->shape.firsts * (v->m + 1 + v->n) : 0;
    w->matrices = take_doubles(a, matrix_count(v) * plane_size(w->size));
    w->spare = take_square(a, w->size), w->work = take_matrix(a, v->m, w->size);
    w->sums = take_doubles(a, K * K * w->truths * w->truths);
}

void sandwich_start(minque *v, const series *s)
{
    sandwich *w = &v->sandwich;
    idx K = v->shape.firsts - 1;
    clear_rows(matrix_count(v) * padded(w->size), w->size, matrix(v, 0));
    EACH (i, K * K * w->truths * w->truths) w->sums[i] = 0;
    EACH (a, w->truths) unpack(v->n, v->n, matrix(v, a), entry(s, &s->model[v->shape.firsts + a].prior_cov, 0));
}

/* X ← T X T' for each matrix, where `apply` multiplies by T from the left. */
static void transform(minque *v, change *apply, idx cell)
{
    idx size = in_use(v);
    EACH (which, matrix_count(v)) {
        mat sides[2] = {matrix(v, which), v->sandwich.spare};
        EACH (side, 2) {
            mat x = sides[side];
            double *error = row(x, error_at(v));
            apply(v, (linear){size, x.stride, v->m, x.at, error, error + v->shape.firsts * x.stride}, cell);
            transpose(size, size, sides[1 - side], x);
        }
        mirror(size, sides[0]);
    }
}

static void advance_rows(minque *v, linear s, idx unused)
{
    (void)unused;
    mat work = v->sandwich.work;
    EACH (j, v->shape.firsts) {
        mat mean = {s.mean + j * s.block * s.stride, s.stride};
        MULTIPLY(.rows = v->m, .cols = s.cols, .depth = v->moved, .out = work, .left = transposed(v->transition_t),
                 .right = mean, .gemm = v->base.plan.gemm);
        copy_rows(v->m, s.cols, mean, work);
    }
}

void sandwich_advance(minque *v, idx t)
{
    if (t) transform(v, advance_rows, 0);
    EACH (a, v->sandwich.truths) {
        mat noise = plane(v->noise, v->m, v->shape.firsts + a);
        for (idx i = t ? 0 : v->n; i < v->m; i++)
            EACH (j, v->m) AT(matrix(v, a), i, j) += AT(noise, i, j);
    }
}

/* Leave b_k = -w_k e - 2 w e_k in place of e_k. */
static void condition_rows(minque *v, linear s, idx cell)
{
    carry_means(v, v->m, row(v->observation, cell), s);
    if (v->opening.active) opening_carry(v, s);
    for (idx k = 1; k < v->shape.firsts; k++) {
        scale_row(s.cols, s.error + k * s.stride, -2 * *v->weight, s.error + k * s.stride);
        add_scaled(s.cols, s.error + k * s.stride, -v->weight[k], s.error);
    }
}

void sandwich_cell(minque *v, idx cell)
{
    idx truths = v->sandwich.truths, K = v->shape.firsts - 1, e = error_at(v), size = in_use(v);
    EACH (which, matrix_count(v)) {
        mat x = matrix(v, which);
        EACH (i, size) AT(x, i, e) = AT(x, e, i) = 0;
        if (which < truths) AT(x, e, e) = AT(v->own_noise, cell, v->shape.orders + which);
    }
    transform(v, condition_rows, cell);
    EACH (a, truths)
        EACH (b, truths) {
            mat one = matrix(v, a), other = matrix(v, b);
#define JOINT(k) matrix(v, truths + ((k) * truths + a) * truths + b)
            /* Isserlis: Cov(e b, e c) = E ee E bc + E eb E ec */
            EACH (k, K)
                EACH (l, K)
                    v->sandwich.sums[((k * K + l) * truths + a) * truths + b] +=
                        AT(JOINT(k), e, e + 1 + l) + AT(JOINT(l), e, e + 1 + k) +
                        AT(one, e, e) * AT(other, e + 1 + k, e + 1 + l) +
                        AT(one, e, e + 1 + k) * AT(other, e, e + 1 + l);
            EACH (k, K)
                EACH (i, size) {
                    add_scaled(size, row(JOINT(k), i), AT(one, e, i), row(other, e + 1 + k));
                    add_scaled(size, row(JOINT(k), i), AT(other, e + 1 + k, i), row(one, e));
                }
        }
}

void sandwich_add_noise(minque *v, double count)
{
    idx truths = v->sandwich.truths, K = v->shape.firsts - 1;
    const double *own = v->whitening.multiples + 1, *truth = v->whitening.multiples + v->shape.orders;
    double *sum = v->sandwich.sums;
    EACH (k, K)
        EACH (l, K)
            EACH (a, truths)
                EACH (b, truths) *sum++ += 2 * count * own[k] * own[l] * truth[a] * truth[b];
}

static void fold_rows(minque *v, linear s, idx unused)
{
    (void)unused;
    opening_fold_means(v, s);
}

void sandwich_fold(minque *v) { transform(v, fold_rows, 0); }

void walk_sandwich(minque *v, archive *a)
{
    sandwich *w = &v->sandwich;
    idx K = v->shape.firsts - 1;
    walk_numbers(a, K * K * w->truths * w->truths, w->sums);
    EACH (which, matrix_count(v)) walk_matrix(a, w->size, w->size, matrix(v, which));
}
