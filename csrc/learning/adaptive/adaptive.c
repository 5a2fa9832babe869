/* The adaptive filter's workspace and report. */
#include "learning/adaptive/step.h"

static void clip(adaptive *f, mat out)
{
    idx n = f->n;
    mat values = f->one, axes = f->two, cov = cov_of(f->state);
    EACH (i, n)
        EACH (j, n) AT(values, i, j) = AT(cov, most(i, j), least(i, j)), AT(axes, i, j) = i == j;
    diagonalise(n, values, axes);
    clear_rows(n, n, out);
    EACH (k, n)
        EACH (i, n) add_scaled(n, row(out, i), larger(AT(values, k, k), 0) * AT(axes, k, i), row(axes, k));
}

void adaptive_clip(adaptive *f) { clip(f, cov_of(f->state)); }

static ka_code step(ka_recursion *r, const series *s, idx t)
{
    (void)s;
    adaptive *f = (adaptive *)r;
    return run_adaptive(f, f->n, f->p, t);
}

static void walk_estimates(adaptive *f, archive *a)
{
    walk_numbers(a, 1, &f->triples), walk_count(a, &f->quality, SOUND);
    walk_matrix(a, f->n, f->n, f->transition_t), walk_matrix(a, f->n, f->n, cov_of(f->process));
    walk_matrix(a, f->p, f->p, f->noise);
}

static void walk_blocks(adaptive *f, archive *a, idx rows, mat blocks)
{
    EACH (k, 3)
        walk_matrix(a, k < 2 ? least(rows, (k + 1) * f->n) : rows, k < 2 ? f->n : f->p,
                    from(blocks, 0, k * padded(f->n)));
}

/* The number of triples, the quality, A', Q, and the covariance of (u - x, w). Then the state's mean, covariance and
 * predicted covariance, or with no filter the factor's three blocks, each down to the diagonal. */
static void report(ka_recursion *r, double *out)
{
    adaptive *f = (adaptive *)r;
    archive a = {out, false, false};
    if (!f->filters && !r->plan.running) f->quality = estimate(f, f->n, f->p);
    walk_estimates(f, &a);
    if (!f->filters) {
        walk_blocks(f, &a, 2 * f->n + f->p, f->factor);
        return;
    }
    if (f->unclipped) clip(f, f->back);
    walk_numbers(&a, f->n, f->state.at);
    mat cov = f->unclipped ? f->back : cov_of(f->state);
    EACH (i, f->n)
        EACH (j, f->n) *a.at++ = AT(cov, most(i, j), least(i, j));
    walk_matrix(&a, f->n, f->n, f->predicted);
}

static void walk(ka_recursion *r, archive *a)
{
    adaptive *f = (adaptive *)r;
    walk_count(a, &f->run, 3), walk_count(a, &f->unclipped, 1);
    walk_estimates(f, a);
    walk_matrix(a, 1 + f->n, f->n, f->state), walk_matrix(a, f->n, f->n, f->predicted);
    walk_blocks(f, a, 1, one_row(f->recent)), walk_blocks(f, a, 2 * f->n + f->p, f->factor);
    if (r->plan.running) walk_matrix(a, f->p, f->p, f->squares[0]), walk_matrix(a, f->n, f->n, f->squares[1]);
}

ka_recursion *adaptive_open(arena *a, const ka_plan *plan)
{
    adaptive *f = arena_take(a, 1, sizeof *f);
    if (!f) return NULL;
    idx n = plan->models->states, p = plan->models->outputs, width = factor_width(n, p);
    f->n = n, f->p = p, f->has_basis = plan->table, f->filters = plan->method == KA_ADAPTIVE;
    f->basis = take_matrix(a, p, p), f->inverse = take_matrix(a, p, p);
    f->factor = take_matrix(a, 2 * n + p, width), f->recent = take_doubles(a, width);
    f->transition_t = take_matrix(a, n, n), f->process = take_matrix(a, 1 + n, n), f->noise = take_matrix(a, p, p);
    f->state = take_matrix(a, 1 + padded(n), n), f->errors = take_matrix(a, 2 * n + p, p);
    f->system = take_matrix(a, n, 2 * padded(n)), f->obs_cov = take_matrix(a, p, p),
    f->predicted = take_matrix(a, n, n);
    f->one = take_matrix(a, 1 + n, n), f->two = take_matrix(a, n, n), f->back = take_matrix(a, n, n);
    f->squares[0] = take_matrix(a, p, p), f->squares[1] = take_matrix(a, n, n);
    f->sizes = take_doubles(a, width), f->work = take_doubles(a, width + condition_room(n, p));
    if (a->failed) return NULL;

    EACH (i, p)
        EACH (j, p) {
            AT(f->basis, j, i) = plan->table ? plan->table[i * p + j] : i == j;
            AT(f->inverse, j, i) = plan->table ? plan->table[(p + i) * p + j] : i == j;
        }
    EACH (i, n) f->state.at[i] = NAN;
    adaptive_kernel *fixed = adaptive_fixed(n, p);
    f->base.step = fixed ? fixed : step, f->base.report = report, f->base.walk = walk;
    f->base.infallible = true;
    f->base.report_size = 2 + 2 * n * n + p * p + (f->filters ? n + 2 * n * n : 3 * n * n + (2 * n + p) * p);
    f->base.step_effort = 1000 + 30 * (double)(p * p) * (double)p;
    return &f->base;
}
