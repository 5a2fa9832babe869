/* Predicted and filtered moments at every step: those of the increments, and their excess. */
#include "filter/increments/excess.h"
#include "linalg/factor.h"
#include "verbs/increments/prediction.h"

typedef struct {
    increments *x;
    prediction *f;
    excess e;
    mat noise; /* (rank, m) a root of Ω */
    idx rank;
    mat pulls, roots; /* (2 p, q) each, with the twin's: Cov(target, cell), and the same for its standardised error */
    mat square;       /* (q, q) */
    double *variances[2], *known;
} filter;

/* The joint rows of step t, with their targets. */
static bool move_to(filter *r, idx t)
{
    const increments *x = r->x;
    const invariant_model *m = &x->model;
    const ka_model *model = &x->job->model;
    const double *C = entry(&x->source, &model->observation, t);
    excess *e = &r->e;
    bool of_cells = x->job->target != KA_STATE;
    EACH (j, model->outputs) r->known[j] = 0;
    add_known_terms(&x->source, t, model->outputs, r->known, 1, &model->obs_offset, &model->obs_input);
    excess_move(e, m);
    EACH (twin, 2) {
        EACH (i, e->count) {
            const double *state = row(e->spare[twin], i);
            double *cells = row(e->rows[twin], i) + m->n, *target = row(e->rows[twin], i) + e->target;
            read_target(x, target, state);
            EACH (k, m->regressor_count) {
                idx at = m->regressors[k];
                EACH (j, m->p) cells[j] += C[m->outputs[j] * m->n + at] * state[at];
                EACH (j, of_cells ? model->outputs : 0) target[j] += C[j * m->n + at] * state[at];
            }
        }
        add_known_terms(&x->source, t, m->n, e->rows[twin].at, 1, &model->state_offset, &model->state_input);
        EACH (j, of_cells ? model->outputs : 0) e->rows[twin].at[e->target + j] += r->known[j];
        if (t % STEPS_BETWEEN_FLUSHES == 0) flush_tiny(e->count, e->width, e->rows[twin]);
    }
    return excess_tidy(e);
}

/* The excess's share of the variances, with its twin's, and of the covariance. */
static void write_excess(filter *r, result_row out, bool with_increments)
{
    const excess *e = &r->e;
    const prediction *f = r->f;
    idx q = f->q, sources = e->count - 1 - e->flats;
    mat own = from(e->rows[0], 1 + e->flats, e->target);
    EACH (twin, 2) column_squares(sources, q, r->variances[twin], from(e->rows[twin], 1 + e->flats, e->target));
    if (out.var) copy_exactly(q, out.var, r->variances[0]);
    if (!out.cov) return;
    if (with_increments && sources < 4) {
        memset(out.cov, 0, (size_t)(q * q) * sizeof(double));
        EACH (i, sources) add_square(f, out.cov, 1, row(own, i));
        return;
    }
    MULTIPLY(.rows = q, .cols = q, .depth = sources, .out = r->square, .left = transposed(own), .right = own,
             .lower = true);
    mirror(q, r->square);
    pack_symmetric(q, out.cov, r->square);
}

/* Returns whether the twins agree on the results. */
static bool report_step(filter *r, idx t)
{
    const increments *x = r->x;
    const ka_job *job = x->job;
    const excess *e = &r->e;
    const prediction *f = r->f;
    const idx q = f->q, p = x->model.p;
    const bool with_increments = t >= x->opening.steps;
    const double one = 1, per_twin = 1 / (TWIN_SCALE * TWIN_SCALE);
    result_row out = result_row_of(&job->out, q, x->source.result_row + t);
    double *spread = out.cov ? out.cov : out.var, *twin_var = r->variances[1], *is_flat = f->target;
    copy_exactly(q, out.mean, e->rows[0].at + e->target);
    if (e->flats) column_squares(e->flats, q, is_flat, from(e->rows[0], 1, e->target));
    if (spread) write_excess(r, out, with_increments);
    if (spread) scale_row(q, twin_var, per_twin, twin_var);
    if (spread && with_increments) {
        add_products(f->size, spread, 1, f->cov, &one, false), add_products(q, twin_var, 1, f->twin_var, &one, false);
        EACH (j, job->verb == KA_FILTER ? p : 0) {
            add_square(f, spread, -1, row(r->roots, j));
            add_products(q, twin_var, -per_twin, row(r->roots, p + j), row(r->roots, p + j), true);
        }
    }
    const double roughness = x->model.roughness, share = 2 * DBL_EPSILON * sqrt((double)(t + 1));
    bool sound = true;
    EACH (j, spread ? q : 0) {
        if (e->flats && is_flat[j] != 0) continue;
        double terms = larger(with_increments ? f->start[j] : 0, f->floors[j] / FLOOR_SHARE);
        sound &=
            accept_variance(f, spread, j, roughness * (fabs(spread[diagonal_at(f, j)] - twin_var[j]) + share * terms));
    }
    if (spread && job->target == KA_OBSERVATION) add_cell_noise_to(f, x, spread);
    EACH (j, e->flats ? q : 0)
        if (is_flat[j] != 0) out.mean[j] = 0;
    sound &= all_below(q, out.mean, 1e300, false);
    EACH (j, e->flats ? q : 0)
        if (is_flat[j] != 0) set_apart(out, j, NAN, INFINITY);
    return sound;
}

/* Add the source that is cell j's standardised error with no gaps. */
static void add_root(filter *r, idx j)
{
    const invariant_model *m = &r->x->model;
    idx n = m->n, p = m->p, q = r->f->q, at = excess_add(&r->e, false);
    EACH (twin, 2) {
        mat roots = from(r->x->gains.roots, twin * p, 0), of_target = from(r->roots, twin * p, 0);
        double *own = row(of_target, j);
        copy_rows(1, n + p, from(r->e.rows[twin], at, 0), from(roots, j, 0));
        if (r->x->job->verb != KA_FILTER) continue;
        copy_rows(1, q, one_row(own), from(r->pulls, twin * p + j, 0));
        EACH (k, j) add_scaled(q, own, -AT(roots, k, n + j), row(of_target, k));
        scale_row(q, own, 1 / AT(roots, j, n + j), own);
        copy_rows(1, q, from(r->e.rows[twin], at, r->e.target), one_row(own));
    }
}

static void add_sources(excess *e, idx count, idx size, mat sources)
{
    EACH (i, count) {
        idx at = excess_add(e, false);
        EACH (twin, 2)
            EACH (k, size) AT(e->rows[twin], at, k) = scale_of(twin) * AT(sources, i, k);
    }
}

static bool take_step(filter *r, idx t)
{
    increments *x = r->x;
    const invariant_model *m = &x->model;
    const ka_job *job = x->job;
    bool is_opening = t < x->opening.steps;
    double *white = job->out.white ? job->out.white + (x->source.result_row + t) * job->model.outputs : NULL, error;
    if (!move_to(r, t) || (job->verb == KA_PREDICT && !report_step(r, t))) return false;
    if (is_opening) add_sources(&r->e, r->rank, m->n + m->p, r->noise);
    EACH (j, white ? job->model.outputs : 0) white[j] = NAN;
    EACH (j, m->p) {
        double y = datum(&x->source, t, m->outputs[j]);
        if (!is_opening) add_root(r, j);
        if (isnan(y)) continue;
        if (r->e.count == 1 || !excess_take(&r->e, j, y - r->known[m->outputs[j]], &error)) return false;
        if (white) white[m->outputs[j]] = error;
    }
    return job->verb != KA_FILTER || report_step(r, t);
}

static bool take_opening(filter *r)
{
    increments *x = r->x;
    const invariant_model *m = &x->model;
    excess *e = &r->e;
    idx n = m->n, both = n + m->p;
    mat prior = take_square(&x->of_series, both), root = take_square(&x->of_series, both);
    mat schur = take_matrix(&x->of_series, both, 2 * both);
    double *work = take_doubles(&x->of_series, 2 * padded(both));
    r->noise = take_square(&x->of_series, both);
    if (x->of_series.failed) return false;
    r->rank = precise_cholesky(both, r->noise, m->joint_noise, schur, work);
    const double *mean = entry(&x->source, &x->job->model.prior_mean, 0);
    EACH (i, n) {
        idx at = m->is_flat[i] ? excess_add(e, true) : 0;
        EACH (twin, 2) AT(e->rows[twin], at, i) = at ? scale_of(twin) : mean ? mean[i] : 0;
        EACH (j, m->is_flat[i] || !m->prior_cov ? 0 : n) AT(prior, i, j) = m->is_flat[j] ? 0 : m->prior_cov[i * n + j];
    }
    add_sources(e, precise_cholesky(n, root, prior, schur, work), n, root);
    EACH (t, x->opening.steps)
        if (!take_step(r, t) || !increments_tick(x, 20 * (double)(e->count * n))) return false;
    return true;
}

/* Start again at step τ, from the columns of the opening's rows. */
static bool leave_opening(filter *r)
{
    increments *x = r->x;
    const invariant_model *m = &x->model;
    const opening *o = &x->opening;
    excess *e = &r->e;
    idx gaps = 0;
    EACH (t, o->steps)
        EACH (j, m->p) gaps += !!isnan(datum(&x->source, t, m->outputs[j]));
    EACH (twin, 2) {
        columns c;
        if (!columns_open(&c, &x->of_series, &x->gains, &x->source, o->steps, gaps, false)) return false;
        for (idx i = 1; i < c.count; i++) scale_row(c.all.stride, row(c.all, i), scale_of(twin), row(c.all, i));
        columns_begin(&c);
        clear_rows(c.count, e->width, e->rows[twin]);
        EACH (i, c.count) {
            double *own = row(e->rows[twin], i);
            copy_exactly(m->n, own, row(c.means, i)), copy_exactly(o->surplus, own + m->n, column_at(&c, i).white);
            EACH (k, m->regressor_count) own[m->regressors[k]] = column_at(&c, i).coefficients[k];
        }
        e->count = c.count, e->flats = c.count - 1, e->total = (deviance){o->deviance, 1};
    }
    if (!excess_tidy(e)) return false;
    EACH (j, o->surplus) {
        double white;
        idx at = excess_add(e, false);
        EACH (twin, 2) AT(e->rows[twin], at, m->n + j) = scale_of(twin);
        if (!excess_take(e, j, 0, &white)) return false;
    }
    EACH (twin, 2) clear_rows(e->count, e->width - padded(m->n), from(e->rows[twin], 0, padded(m->n)));
    return true;
}

static void open_pulls(filter *r)
{
    const increments *x = r->x;
    const invariant_model *m = &x->model;
    double *spread = r->e.spare[0].at;
    EACH (i, 2 * m->p) {
        copy_exactly(m->n, spread, row(m->readout, m->outputs[i % m->p]));
        apply_opening_cov(&x->opening, spread, i / m->p);
        read_target(x, row(r->pulls, i), spread);
    }
}

/* P C' -= L (C L)' */
static void step_pulls(filter *r)
{
    const increments *x = r->x;
    const invariant_model *m = &x->model;
    double *target = r->variances[0];
    EACH (i, x->gains.settled ? 0 : 2 * m->p) {
        const double *increment = row(x->gains.increments, i);
        read_target(x, target, increment);
        EACH (j, m->p)
            add_scaled(r->f->q, row(r->pulls, i - i % m->p + j), -dot(m->n, row(m->readout, m->outputs[j]), increment),
                       target);
    }
}

ka_reason filter_by_increments(increments *x, prediction *f)
{
    const invariant_model *m = &x->model;
    const ka_job *job = x->job;
    arena *a = &x->of_series;
    idx n = m->n, p = m->p, q = f->q, cells = 0;
    filter r = {x, f, .pulls = take_matrix(a, 2 * p, q), .roots = take_matrix(a, 2 * p, q)};
    excess_open(&r.e, a, n, most(p, x->opening.surplus), q, n + x->opening.steps * p, n + p);
    r.square = take_square(a, job->out.cov ? q : 0), r.known = take_doubles(a, job->model.outputs);
    EACH (twin, 2) r.variances[twin] = take_doubles(a, padded(q));
    if (a->failed || (m->d && !take_opening(&r)) || !leave_opening(&r)) return KA_DIGITS_AT_RISK;
    if (job->verb == KA_FILTER) open_pulls(&r);
    for (idx t = x->opening.steps; t < job->steps; t++) {
        if (!increments_advance(x, t, 2 * r.e.count) || !take_step(&r, t)) return KA_DIGITS_AT_RISK;
        prediction_step(f, x);
        if (job->verb == KA_FILTER) step_pulls(&r);
    }
    if (r.e.flats) return KA_UNDETERMINED;
    EACH (t, job->steps)
        EACH (j, p) cells += !isnan(datum(&x->source, t, m->outputs[j]));
    x->columns.total = (deviance){r.e.total.sum + LOG_2PI * (double)cells, r.e.total.product};
    return KA_NO_REASON;
}
