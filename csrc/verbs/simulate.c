/* Draws from the model. The job's data are zeros, so that a window's cells are -(d + D u). */
#include "verbs/verbs.h"

typedef struct {
    mat joint, next; /* (draws, m) the state, and then (x⁺, y) */
    mat normals;     /* (draws, m) */
} simulation;

static bool simulate_series(simulation *sim, engine *e)
{
    const ka_job *job = e->job;
    idx n = e->n, p = e->window.p, steps = job->steps, draws = job->draws;
    double *paths = share_of(e, job->out.paths, draws * steps * n);
    double *observations = share_of(e, job->out.observations, draws * steps * p);
    if (!engine_start(e, NEVER)) return false;
    MULTIPLY(.rows = draws, .cols = n, .depth = n, .out = sim->joint, .start = one_row(belief_rows(&e->belief).at),
             .left = plain((mat){share_of(e, job->out.seeds, draws * 2 * n), 2 * n}), .right = e->belief.root);
    EACH (t, steps) {
        if (!engine_load(e, t, t, steps) || !engine_tick(e, 1)) return false;
        step_model s = engine_step_model(e, t);
        EACH (k, draws) {
            copy_exactly(n, row(sim->normals, k), paths + (k * steps + t) * n);
            copy_exactly(p, row(sim->normals, k) + n, observations + (k * steps + t) * p);
            copy_exactly(n, paths + (k * steps + t) * n, row(sim->joint, k));
        }
        MULTIPLY(.rows = draws, .cols = n + p, .depth = s.noises, .out = sim->next, .start = one_row(s.intercept),
                 .left = plain(sim->normals), .right = s.noise, .gemm = job->gemm);
        MULTIPLY(.rows = draws, .cols = n + p, .depth = n, .out = sim->next, .start = sim->next,
                 .left = plain(sim->joint), .right = s.map_t, .gemm = job->gemm);
        EACH (k, draws)
            EACH (j, p)
                if (!isfinite(observations[(k * steps + t) * p + j] = AT(sim->next, k, n + j) - s.y[j]))
                    return engine_fail(e, KA_OVERFLOW, t);
        mat spare = sim->joint;
        sim->joint = sim->next, sim->next = spare;
    }
    return true;
}

void run_simulation(engine *e, idx begin, idx end)
{
    idx draws = e->job->draws, m = e->n + e->window.p;
    simulation sim = {take_matrix(&e->arena, draws, m), take_matrix(&e->arena, draws, m),
                      take_matrix(&e->arena, draws, m)};
    for (idx index = begin; index < end && engine_has_memory(e); index++) {
        engine_select(e, index);
        if (!simulate_series(&sim, e)) return;
    }
}
