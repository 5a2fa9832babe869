/* LANES series of a job, side by side. A window of their steps at a time is turned into vectors, and back.
 *
 * A lane that would lose digits is only marked, and its series is done again alone. Where all series share their gains,
 * those come from a table and only the means are computed. */
#ifndef KA_TILE_H
#define KA_TILE_H

#include "filter/lanes/step.h"
#include "input/packing.h"

/* One step's shared gains: P (n, n), D⁻¹ cells (p, m), D⁻¹ (p) and the filter's gain (p, n), as in fast_view. */
INLINE idx gains_size(idx n, idx p) { return n * n + p * (2 * n + p + 1); }

typedef struct {
    series source;
    place place;
    idx begin; /* the series' step at the tile's step 0 */
    idx steps; /* from there on; an idle lane has none */
} lane;

/* Vectors for each step of the window, or with a stride of 0, for all. */
typedef struct {
    vec *at;
    idx stride;
} lane_stack;

/* Memory that will soon be read or written, `size` doubles a step in each lane. The passes ask for a little of it at
 * each step, so that it comes while they compute. */
typedef struct {
    uintptr_t from[LANES];
    idx size;
} errand;

typedef struct {
    const ka_job *job;
    const ka_extras *extras;
    idx n, p;
    ka_verb verb; /* what its forward pass does: the score's is the smoother's, and a forecast's the likelihood's */
    double limit;
    const double *table; /* (steps, gains_size), or NULL if each lane has its own gains */
    lane lanes[LANES];
    bool has_begun;
    idx longest;  /* that lane. The others read its steps once their own have ended. */
    idx shortest; /* no busy lane's steps or rows end before this step */

    vec *moments; /* predicted at the start, and filtered from then on; with a table, only predicted means */
    lane_deviance *total;
    vec *adjoint, *curvature; /* (n), (triangle n) r and N */
    vec *sums;                /* for the score: see lane_sums_size */
    int sound;                /* the lanes that have kept their digits */

    /* The window. A step's move is the one that leads into it. */
    idx capacity, first, count;
    vec *cells, *lengths, *inputs;
    lane_stack stacks[COEFFICIENTS], state_offset, obs_offset, least_noise;
    const uint32_t *move_pattern, *sensor_pattern;
    vec *mean, *cov, *var; /* the results, where they are wanted */
    const double *gaps;    /* a window of NaN */

    errand errands[3];
    idx errand_count;

    vec *tape; /* for smoothing: see tape_size */
    vec *work;
} tile;

/* A step's filtered mean and covariance, and its row but for the widths; with a table, its predicted mean and weighted
 * errors. */
INLINE idx tape_size(idx n, idx p, bool shared) { return shared ? n + p : n + triangle(n) + lane_row_size(n, p) - p; }

/* The rows for ρ of ka_results' sums, less the upper triangle; then A'N⁺ and r⁺. */
INLINE idx lane_sums_width(idx n, idx p) { return 2 * n + p + 1; }
INLINE idx lane_sums_size(idx n, idx p) { return (n + p) * lane_sums_width(n, p) + n * n + n; }

/* Whether the job's stacks reach as far as a tile reads them. */
bool tile_can_read(const ka_job *job, const ka_extras *extras);
/* With room to smooth so many steps. */
void tile_open(tile *t, arena *a, const ka_job *job, const ka_extras *extras, double limit, const double *table,
               idx tape_steps);
/* Once the lanes are set: read what is constant in time. */
void tile_begin(tile *t);
void tile_read_prior(tile *t);
void tile_read_constant(const tile *t, const ka_array *stack, idx size, vec *out);
/* Have the start of a series brought into the cache. */
void tile_fetch(const tile *t, const lane *l);
/* Load the steps from `first` up to `end`. No lane's steps or rows may end between. The backward pass needs no cells,
 * and no noise. */
void tile_load(tile *t, idx first, idx end, bool with_cells);
/* Write the window's results. */
void tile_unload(tile *t);

/* The passes over the window. */
void tile_forward(tile *t);
void tile_backward(tile *t);
void tile_score(tile *t);

INLINE void run_errands(const tile *t, idx i)
{
    EACH (k, t->errand_count) {
        const errand *own = &t->errands[k];
        for (size_t at = (size_t)(i * own->size), end = at + (size_t)own->size; at < end; at++)
            PREFETCH((const void *)(own->from[at % LANES] + (at - at % LANES) * sizeof(double)));
    }
}

INLINE lane_move move_in(const tile *t, idx i)
{
    const lane_stack *s = t->stacks;
    return (lane_move){s[TRANSITION].at + i * s[TRANSITION].stride, s[PROCESS_COV].at + i * s[PROCESS_COV].stride,
                       t->state_offset.at + i * t->state_offset.stride, t->move_pattern};
}

INLINE lane_sensor sensor_in(const tile *t, idx i)
{
    const lane_stack *s = t->stacks;
    return (lane_sensor){s[OBSERVATION].at + i * s[OBSERVATION].stride, s[OBS_COV].at + i * s[OBS_COV].stride,
                         t->obs_offset.at + i * t->obs_offset.stride, t->least_noise.at + i * t->least_noise.stride,
                         t->sensor_pattern};
}

#endif
