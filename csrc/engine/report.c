#include "engine/report.h"

#include "linalg/factor.h"

static bool is_about_cells(const ka_job *job) { return job->target != KA_STATE && job->target != KA_PROCESS_NOISE; }

idx target_size(const ka_job *job) { return is_about_cells(job) ? job->model.outputs : job->model.states; }

bool needs_noise_sources(const ka_job *job)
{
    if (job->target == KA_STATE || job->target == KA_SIGNAL) return false;
    return job->target == KA_PROCESS_NOISE || !(job->model.independent || job->verb == KA_PREDICT);
}

void report_open(report *r, arena *a, const ka_job *job, const series *source)
{
    idx n = job->model.states, q = target_size(job);
    *r = (report){job, source, {q, true, NOTHING, NULL, -1}, !needs_noise_sources(job), .readout_series = -1};
    if (!r->from_state) {
        r->target.noise_from = is_about_cells(job) ? n : 0;
        r->target.of_state = job->target == KA_OBSERVATION;
    }
    if (is_about_cells(job) && r->target.of_state) {
        r->target.readout = take_matrix(a, n, q);
        r->target.offset = r->offset = take_doubles(a, padded(q));
        r->spread = take_matrix(a, n, q);
    }
    r->unknown = arena_take(a, q, sizeof(bool));
    r->mean = take_doubles(a, padded(q));
    r->work = take_doubles(a, 2 * padded(n));
    r->cov = take_square(a, job->out.cov ? most(n, q) : n);
    r->state_cov = take_matrix(a, n, n);
}

const estimand *report_estimand(report *r, idx t)
{
    if (!r->offset) return &r->target;
    const series *s = r->source;
    const ka_model *model = s->model;
    idx n = model->states, p = model->outputs;
    if (model->observation.per_step || r->readout_series != s->index) {
        const double *C = entry(s, &model->observation, t);
        EACH (i, n)
            EACH (j, p) AT(r->target.readout, i, j) = C[j * n + i];
        r->readout_series = s->index;
    }
    EACH (j, p) r->offset[j] = 0;
    add_known_terms(s, t, p, r->offset, 1, &model->obs_offset, &model->obs_input);
    return &r->target;
}

static result_row result_at(const report *r, idx at)
{
    return result_row_of(&r->job->out, r->target.size, r->source->result_row + at);
}

/* Where the cells' noise is independent of all else, what is known of it follows from the signal, which is in `out`. */
static void add_cell_noise(const report *r, idx t, result_row out)
{
    const double *R = entry(r->source, &r->source->model->obs_cov, t);
    bool before_data = r->job->verb == KA_PREDICT, noise_alone = r->job->target == KA_OBS_NOISE;
    idx p = out.size;
    EACH (j, p) {
        double y = before_data ? NAN : datum(r->source, t, j);
        if (!noise_alone && !isnan(y)) set_apart(out, j, y, 0);
        if (!r->from_state || !noise_alone) continue;
        if (isnan(y)) set_apart(out, j, 0, 0);
        else out.mean[j] = y - out.mean[j];
    }
    if (r->from_state)
        EACH (j, p) {
            if (!before_data && !isnan(datum(r->source, t, j))) continue;
            if (out.var) out.var[j] += R[j * p + j];
            if (out.cov)
                EACH (k, p) out.cov[j * p + k] += R[most(j, k) * p + least(j, k)];
        }
}

static void finish(const report *r, idx t, result_row out)
{
    if (r->job->target == KA_OBSERVATION || r->job->target == KA_OBS_NOISE) add_cell_noise(r, t, out);
}

/* The target's covariance is left' right. */
static void write_spread(report *r, result_row out, idx depth, mat left, mat right)
{
    idx q = out.size;
    if (out.var)
        EACH_VECTOR (j, q) {
            vec sum = splat(0);
            EACH (k, depth) sum = add_mul(sum, load(&AT(left, k, j)), load(&AT(right, k, j)));
            if (q - j < LANES) store_some(out.var + j, q - j, sum);
            else store(out.var + j, sum);
        }
    if (!out.cov) return;
    MULTIPLY(.rows = q, .cols = q, .depth = depth, .out = r->cov, .left = transposed(left), .right = right,
             .lower = true, .gemm = r->job->gemm);
    mirror(q, r->cov);
    pack_symmetric(q, out.cov, r->cov);
}

static double variance_in(result_row out, idx j)
{
    return out.var ? out.var[j] : out.cov ? out.cov[j * out.size + j] : 0;
}

bool report_distribution(report *r, idx at, idx t, const gaussian_map *distribution)
{
    result_row out = result_at(r, at);
    copy_exactly(out.size, out.mean, distribution->rows.at);
    write_spread(r, out, distribution->noises, noise_rows(distribution), noise_rows(distribution));
    bool finite = true;
    EACH (j, out.size) {
        if (r->unknown[j]) set_apart(out, j, NAN, INFINITY);
        else finite &= isfinite(out.mean[j]) && isfinite(variance_in(out, j));
    }
    finish(r, t, out);
    return finite;
}

/* Below their floors the variances are rounding, of either sign. A factor that leaves it out is semidefinite. */
static void write_tidied(report *r, result_row out, const fast_path *f)
{
    idx n = r->job->model.states;
    idx rank = cholesky(n, r->cov, r->state_cov, rounding_scale(f, r->state_cov), r->work);
    mat root = r->target.readout.at ? r->spread : r->state_cov;
    if (r->target.readout.at)
        MULTIPLY(.rows = rank, .cols = out.size, .depth = n, .out = root, .left = plain(r->cov),
                 .right = r->target.readout);
    else copy_rows(rank, n, root, r->cov);
    write_spread(r, out, rank, root, root);
}

bool report_state(report *r, idx at, idx t, const double *mean, const double *cov, const fast_path *f)
{
    idx n = f->n;
    result_row out = result_at(r, at);
    mat readout = report_estimand(r, t)->readout;
    if (readout.at)
        MULTIPLY(.rows = 1, .cols = out.size, .depth = n, .out = one_row(r->mean), .start = one_row(r->offset),
                 .left = plain(one_row(mean)), .right = readout);
    if (mean != out.mean) copy_exactly(out.size, out.mean, readout.at ? r->mean : mean);
    if (cov && (f->has_floor || readout.at)) unpack(n, n, r->state_cov, cov);
    if (cov && f->has_floor) {
        write_tidied(r, out, f);
    } else if (cov && readout.at) {
        MULTIPLY(.rows = n, .cols = out.size, .depth = n, .out = r->spread, .left = plain(r->state_cov),
                 .right = readout, .gemm = r->job->gemm);
        write_spread(r, out, n, readout, r->spread);
    } else if (cov && out.var) {
        EACH (i, n) out.var[i] = cov[i * n + i];
    } else if (cov && cov != out.cov) {
        copy_exactly(n * n, out.cov, cov);
    }
    if (cov && readout.at) {
        propagate_rounding(n, out.size, r->mean, NULL, readout, view(f).high);
        propagate_rounding(n, out.size, r->spread.at, NULL, readout, view(f).floor);
        const double *R = entry(r->source, &r->source->model->obs_cov, t);
        EACH (j, out.size) { /* a signal's floor is no higher than its own noise */
            double noise = R ? R[j * out.size + j] : 0,
                   floor = noise > 0 ? smaller(noise, r->spread.at[j]) : r->spread.at[j];
            if (!(larger(variance_in(out, j), floor) * f->limit >= r->mean[j])) return false;
        }
    }
    finish(r, t, out);
    return true;
}
