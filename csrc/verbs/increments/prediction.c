#include "verbs/increments/prediction.h"

void read_target(const increments *x, double *out, const double *state)
{
    const invariant_model *m = &x->model;
    if (x->job->target == KA_STATE) copy_exactly(m->n, out, state);
    else
        EACH (j, x->job->model.outputs) out[j] = dot(m->n, row(m->readout, j), state);
}

/* Where one noise drives the states and the cell reveals it, variances tend to zero. `room` is (2, m). */
static void find_floors(prediction *f, const increments *x, mat room)
{
    const invariant_model *m = &x->model;
    idx n = m->n, k = 0;
    EACH (i, n + 1) k = AT(m->joint_noise, i, i) > AT(m->joint_noise, k, k) ? i : k;
    const double *noise = row(m->joint_noise, k);
    bool is_one_noise = m->p == 1 && noise[k] > 0;
    EACH (i, n + 1) is_one_noise &= noise[i] * noise[i] >= AT(m->joint_noise, i, i) * noise[k] * (1 - 8 * DBL_EPSILON);
    if (!is_one_noise) return;
    scale_row(n, room.at, 1 / sqrt(noise[k]), noise);
    EACH (lag, n) {
        read_target(x, f->target, row(room, lag % 2));
        EACH (j, f->q) f->floors[j] = larger(f->floors[j], FLOOR_SHARE * f->target[j] * f->target[j]);
        striped_apply(&m->map, 1, from(room, 1 - lag % 2, 0), from(room, lag % 2, 0));
    }
}

bool prediction_open(prediction *f, increments *x)
{
    const invariant_model *m = &x->model;
    const ka_job *job = x->job;
    arena *a = &x->of_series;
    idx q = target_size(job), size = job->out.cov ? q * q : job->out.var ? q : 0;
    *f = (prediction){q,
                      size,
                      take_doubles(a, size),
                      take_doubles(a, q),
                      take_doubles(a, q),
                      take_doubles(a, q),
                      take_doubles(a, padded(q))};
    mat room = take_guarded(a, 2, m->n + m->p);
    if (a->failed || !size) return !a->failed;
    find_floors(f, x, room);
    bool is_needed = job->target != KA_OBSERVATION || job->verb != KA_SMOOTH || job->steps > x->columns.rows;
    EACH (j, is_needed ? q : 0) {
        for (idx twin = x->opening.surplus > 0; twin >= 0; twin--) { /* only surplus cells take anything away */
            EACH (i, m->n) room.at[i] = job->target == KA_STATE ? i == j : AT(m->readout, j, i);
            apply_opening_cov(&x->opening, room.at, twin);
            read_target(x, f->target, room.at);
            if (twin || !x->opening.surplus) f->twin_var[j] = f->target[j] / (scale_of(twin) * scale_of(twin));
        }
        f->cov[diagonal_at(f, j)] = f->start[j] = f->target[j];
        EACH (k, size > q ? j : 0) f->cov[j * q + k] = f->cov[k * q + j] = f->target[k];
        if (!increments_tick(x, 50 * (double)(m->n * m->n))) return false;
    }
    return true;
}

void prediction_step(prediction *f, const increments *x)
{
    EACH (j, x->gains.settled || !f->size ? 0 : x->model.p) {
        read_target(x, f->target, row(x->gains.increments, j));
        add_square(f, f->cov, -1, f->target);
        read_target(x, f->target, row(x->gains.increments, x->model.p + j));
        add_products(f->q, f->twin_var, -1 / (TWIN_SCALE * TWIN_SCALE), f->target, f->target, true);
    }
}

void add_cell_noise_to(const prediction *f, const increments *x, double *spread)
{
    const double *R = entry(&x->source, &x->job->model.obs_cov, 0);
    EACH (i, R ? f->size : 0) spread[i] += R[f->size == f->q ? i * f->q + i : i];
}
