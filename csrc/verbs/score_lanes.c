/* From a tile's sums to the score's results. */
#include "verbs/lanes.h"

const double *score_shared_part(engine *e)
{
    const ka_job *whole = e->job;
    const idx n = e->n, p = whole->model.outputs, size = (n + p) * lane_sums_width(n, p);
    const series first = series_at(whole, 0);
    double *zeros = take_doubles(&e->arena, first.end * p), *part = take_doubles(&e->arena, 2 * size + (2 + n) * n);
    if (!engine_has_memory(e)) return NULL;
    EACH (t, first.end)
        EACH (j, p) zeros[t * p + j] = isnan(datum(&first, t, j)) ? NAN : 0;
    ka_job job = *whole;
    job.series = 1, job.data = (ka_data){(const char *)zeros, 0, p * sizeof(double), sizeof(double), 0, first.end};
    job.model.state_offset = job.model.obs_offset = job.model.prior_mean =
        (ka_array){zeros = take_doubles(&e->arena, n + p)};
    job.out = (ka_results){.sums = part, .prior = part + 2 * size, .centre = part + 2 * size + (1 + n) * n};
    engine other;
    if (engine_open(&other, &job) && zeros) run_scorer(&other, 0, 1);
    engine_close(&other);
    EACH (i, size) part[i] += part[size + i];
    return zeros && other.status.code == KA_OK && !other.doubt.kind ? part : NULL;
}

int write_lane_scores(tile *t, const double *shared, int lanes)
{
    const ka_results *out = &t->job->out;
    const idx n = t->n, m = n + t->p, width = lane_sums_width(n, t->p), size = m * width;
    vec *prior = t->sums + size, finite = splat(0); /* in the room of A'N⁺ and r⁺ */
    EACH (i, m)
        EACH (j, i) t->sums[j * width + i] = t->sums[i * width + j];
    EACH (i, size) finite = add_mul(finite, t->sums[i] += splat(shared ? shared[i] : 0), splat(0));
    EACH (i, n) {
        prior[i] = t->adjoint[i];
        EACH (j, n) {
            vec rest = shared ? splat(shared[2 * size + (1 + i) * n + j]) : t->curvature[lower(i, j)] * splat(-0.5);
            prior[(1 + i) * n + j] = add_mul(rest, t->adjoint[i] * splat(0.5), t->adjoint[j]);
        }
    }
    lanes &= lane_bits(finite == splat(0));
    double *sums[LANES], *priors[LANES];
    EACH (own, LANES) {
        const idx index = t->lanes[own].source.index;
        sums[own] = lanes >> own & 1 ? out->sums + index * 2 * size : NULL;
        priors[own] = lanes >> own & 1 ? out->prior + index * (1 + n) * n : NULL;
    }
    push_lanes(size, sums, 0, t->sums), push_lanes((1 + n) * n, priors, 0, prior);
    return lanes;
}
