/* Paths from the posterior: one covariance pass, and each link applied to all the draws at once. */
#include "linalg/factor.h"
#include "engine/tape.h"
#include "verbs/verbs.h"

typedef struct {
    tape tape;
    mat sources, drawn; /* (draws, d + 2 n): the next step's (δ, z), then fresh normal numbers; this step's (δ, z, x) */
    bool *unknown;
} sampler;

/* drawn = the map, applied to the sources and to the normal numbers after them */
static void draw(sampler *s, const ka_job *job, const gaussian_map *g)
{
    MULTIPLY(.rows = job->draws, .cols = g->width, .depth = g->inputs + g->noises, .out = s->drawn,
             .start = one_row(g->rows.at), .left = plain(s->sources), .right = input_rows(g), .gemm = job->gemm);
    mat spare = s->sources;
    s->sources = s->drawn, s->drawn = spare;
}

static bool sample_series(sampler *s, engine *e)
{
    const ka_job *job = e->job;
    idx n = e->n, steps = job->steps;
    const estimand state = {n, true, NOTHING, NULL, -1};
    tape_record(&s->tape, e, NEVER, steps);
    if (e->status.code != KA_OK) return false;
    write_loglike(e);
    double *paths = share_of(e, job->out.paths, job->draws * steps * n);
    const double *seeds = share_of(e, job->out.seeds, job->draws * 2 * n);
    unpack(job->draws, 2 * n, s->sources, seeds);
    map_of_belief(&e->settled, &e->belief);
    draw(s, job, &e->settled);
    for (idx t = steps - 1; t >= 0; t--) {
        if (!tape_rewind(&s->tape, e, t) || !tape_replay(&s->tape, e, t, &state)) return false;
        gaussian_map link = e->careful.link;
        /* A step leaves only z open. The step that folds leaves δ open too, and takes the seeds that the end did not.
         */
        idx d = link.width - 2 * n, spare = t + 1 == s->tape.folded ? d : 0;
        link.noises =
            triangulate_from(link.noises, d - spare, n + spare, link.width, noise_rows(&link), e->careful.work);
        EACH (k, job->draws) {
            copy_exactly(n, &AT(s->sources, k, link.inputs), paths + (k * steps + t) * n);
            copy_exactly(spare, &AT(s->sources, k, link.inputs + n), seeds + (2 * k + 1) * n);
        }
        draw(s, job, &link);
        flat_find_unknown(&s->tape.replayed.flat, n, e->careful.reach, true, e->square, s->unknown);
        EACH (k, job->draws)
            EACH (i, n) paths[(k * steps + t) * n + i] = s->unknown[i] ? NAN : AT(s->sources, k, link.width - n + i);
    }
    return true;
}

void run_sampler(engine *e, idx begin, idx end)
{
    idx n = e->n, draws = e->job->draws;
    sampler s = {.sources = take_matrix(&e->arena, draws, 3 * n),
                 .drawn = take_matrix(&e->arena, draws, 3 * n),
                 .unknown = arena_take(&e->arena, n, sizeof(bool))};
    if (tape_open(&s.tape, e, false))
        for (idx index = begin; index < end; index++) {
            engine_select(e, index);
            if (!sample_series(&s, e)) break;
        }
    tape_close(&s.tape);
}
