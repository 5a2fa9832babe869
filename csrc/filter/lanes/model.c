#include "filter/lanes/model.h"

#include "linalg/covariance.h"

bool lanes_suit_model(const ka_model *model, ka_precision precision)
{
    bool constant = true;
    EACH (which, COEFFICIENTS) constant &= !coefficient_of(model, which)->per_step;
    return constant && precision != KA_CAREFUL && !model->exact && !model->cross_cov.data &&
           model->states <= MOST_LANE_STATES && model->outputs <= MOST_LANE_CELLS;
}

/* These two act on the next move, and the lanes keep no coefficients. */
bool lanes_suit_rows(const ka_model *own)
{
    return !own || (!own->cross_cov.data && !own->state_input.data && own->outputs <= MOST_LANE_CELLS);
}

void lane_model_open(lane_model *m, arena *a, const ka_model *model, idx p)
{
    idx n = model->states, k = model->inputs, largest = most(n, p);
    *m = (lane_model){n, p, k};
    EACH (which, COEFFICIENTS) m->at[which] = take_vectors(a, which == CROSS_COV ? 0 : entries_of(which, n, p, k));
    m->least_noise = take_vectors(a, p);
    m->state_offset = k ? take_vectors(a, n) : m->at[STATE_OFFSET];
    m->obs_offset = k ? take_vectors(a, p) : m->at[OBS_OFFSET];
    m->patterns = arena_take(a, n + p, sizeof(uint32_t));
    m->cells = take_vectors(a, p);
    m->row = take_vectors(a, lane_row_size(n, p));
    m->work = take_vectors(a, lane_work_size(largest) + n);
    m->scalars = take_doubles(a, largest * (largest + 1));
}

static int valid_lanes(const lane_model *m, idx which)
{
    extent own = extent_of(which, m->n, m->p, m->k);
    const vec *at = m->at[which];
    vec finite = splat(0);
    mask diagonal = every_lane();
    EACH (i, own.rows * own.cols) finite = add_mul(finite, at[i], splat(0));
    int valid = lane_bits(finite == splat(0));
    if (which != PROCESS_COV && which != OBS_COV) return valid;
    EACH (i, own.rows)
        EACH (j, own.rows) diagonal &= i == j ? at[i * own.rows + j] >= splat(0) : at[i * own.rows + j] == splat(0);
    int unsure = valid & ~lane_bits(diagonal), distinct = m->varying >> which & 1 ? LANES : 1;
    EACH (lane, unsure ? distinct : 0) {
        if (!(unsure >> lane & 1)) continue;
        EACH (i, own.rows * own.rows) m->scalars[i] = LANE(at[i], lane);
        if (!is_covariance(own.rows, m->scalars, m->scalars)) valid &= distinct > 1 ? ~(1 << lane) : 0;
    }
    return valid;
}

static void update_least_noise(lane_model *m)
{
    find_least_noise(m->n, m->p, m->least_noise, (lane_sensor){m->at[OBSERVATION], m->at[OBS_COV]}, NULL, m->work);
}

void lane_model_begin(lane_model *m, const ka_model *model, const ka_model *own)
{
    static const ka_array zero;
    m->p = own ? own->outputs : model->outputs;
    m->brought = m->varying = 0, m->valid = ALL_LANES;
    EACH (which, COEFFICIENTS) {
        const ka_array *source = own ? coefficient_of(own, which) : &zero;
        /* The model's own coefficients for its cells do not apply to a row of another length. */
        bool applies = is_of_move(which) || which == STATE_INPUT || m->p == model->outputs;
        m->brought |= (source->data != NULL) << which;
        m->sources[which] = source = source->data ? source : applies ? coefficient_of(model, which) : &zero;
        if (which == CROSS_COV) continue;
        if (source->data && (source->per_series || source->per_step)) {
            m->varying |= 1 << which;
            continue;
        }
        splat_each(entries_of(which, m->n, m->p, m->k), m->at[which], source->data);
        if (m->brought >> which & 1) m->valid &= valid_lanes(m, which);
    }
    if (!(m->varying >> OBS_COV & 1)) update_least_noise(m);
    m->variances = NULL;
    m->move_pattern = find_pattern(m->n, m->n, m->sources[TRANSITION], m->patterns);
    m->sensor_pattern = find_pattern(m->p, m->n, m->sources[OBSERVATION], m->patterns + m->n);
}

void lane_model_use_variances(lane_model *m, const ka_array *variances)
{
    splat_each(m->n * m->n, m->at[PROCESS_COV], NULL);
    m->variances = variances, m->varying = (m->varying & ~(1 << PROCESS_COV)) | 1 << COEFFICIENTS;
}

void read_items(const ka_array *stack, idx size, const idx *items, idx step, vec *out)
{
    const double *from[LANES];
    if (!stack->data || !stack->per_series) {
        splat_each(size, out, stack->data ? stack->data + step * stack->per_step : NULL);
        return;
    }
    UNROLLED (lane, LANES) from[lane] = stack->data + items[lane] * stack->per_series;
    pull_lanes(size, out, from, step * stack->per_step);
}

/* Whether R is diagonal and valid in every lane. Its diagonal is then the least noise. */
static bool has_plain_noise(lane_model *m)
{
    const vec *R = m->at[OBS_COV];
    vec others = splat(0);
    mask valid = every_lane();
    EACH (j, m->p) {
        EACH (k, j) others += magnitude(R[j * m->p + k]) + magnitude(R[k * m->p + j]);
        vec variance = m->least_noise[j] = R[j * m->p + j];
        valid &= (variance >= splat(0)) & (variance < splat(INFINITY));
    }
    return lane_bits(valid & (others == splat(0))) == ALL_LANES;
}

int lane_model_read(lane_model *m, const idx *items, idx step)
{
    int valid = m->valid;
    if (m->variances) read_items(m->variances, m->n, items, step, m->work);
    EACH (i, m->variances ? m->n : 0) {
        vec variance = m->at[PROCESS_COV][i * m->n + i] = m->work[i];
        valid &= lane_bits((variance >= splat(0)) & (variance < splat(INFINITY)));
    }
    for (uint32_t rest = (uint32_t)m->varying & ~(1u << COEFFICIENTS); rest; rest &= rest - 1) {
        idx which = lowest_bit(rest);
        read_items(m->sources[which], entries_of(which, m->n, m->p, m->k), items, step, m->at[which]);
        if (which == OBS_COV && has_plain_noise(m)) continue;
        if (m->brought >> which & 1) valid &= valid_lanes(m, which);
        if (which == OBS_COV) update_least_noise(m);
    }
    return valid;
}

void read_moments(const lane_model *m, const ka_array *mean, const ka_array *cov, const idx *items, lane_moments x)
{
    idx n = m->n;
    read_items(mean, n, items, 0, x.mean);
    read_items(cov, n * n, items, 0, m->work);
    EACH (i, n) copy_vectors(i + 1, x.cov + triangle(i), m->work + i * n);
    restart_range(n, x);
}
