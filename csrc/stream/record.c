#include "stream/record.h"

#include "linalg/covariance.h"

idx record_size(record_shape shape)
{
    idx size = KA_STATE_SIZE(shape.n) + 3 + 2 * shape.p + shape.k;
    if (shape.own)
        EACH (which, COEFFICIENTS) size += entries_of(which, shape.n, shape.p, shape.k);
    return size;
}

/* Copy a coefficient for `cells` outputs, or zeros for NULL. The spare cells get unit noise. Returns whether it is
 * finite. */
INLINE bool put(record r, record_shape shape, idx which, const double *in, idx cells)
{
    extent room = extent_of(which, shape.n, shape.p, shape.k), part = extent_of(which, shape.n, cells, shape.k);
    const idx size = room.rows * room.cols;
    if (cells == shape.p && in)
        return copy_exactly(size, r.coefficients[which], in), all_below(size, in, INFINITY, false);
    if (!in && which != OBS_COV) return memset(r.coefficients[which], 0, (size_t)size * sizeof(double));
    double finite = 0;
    EACH (i, room.rows)
        EACH (j, room.cols) {
            double value = in && i < part.rows && j < part.cols ? in[i * part.cols + j] : which == OBS_COV && i == j;
            finite += 0 * (r.coefficients[which][i * room.cols + j] = value);
        }
    return finite == 0;
}

void record_widen(record to, record_shape shape, record old, record_shape old_shape, const series *model, idx t)
{
    memcpy(to.state, old.state, (size_t)(old.cells - old.state) * sizeof(double));
    EACH (j, shape.p)
        to.cells[j] = j < old_shape.p ? old.cells[j] : NAN, to.given[j] = j < old_shape.p ? old.given[j] : NAN;
    *to.run = *old.run;
    EACH (j, shape.k) to.inputs[j] = old.inputs[j];
    EACH (which, shape.own ? COEFFICIENTS : 0)
        put(to, shape, which,
            old_shape.own ? old.coefficients[which] : entry(model, coefficient_of(model->model, which), t),
            old_shape.p);
}

void record_stay(record r, record_shape shape, const double *mean, const double *cov)
{
    put(r, shape, TRANSITION, NULL, shape.p), put(r, shape, STATE_INPUT, NULL, shape.p);
    put(r, shape, CROSS_COV, NULL, shape.p);
    put(r, shape, STATE_OFFSET, mean, shape.p), put(r, shape, PROCESS_COV, cov, shape.p);
    EACH (i, mean ? 0 : shape.n) r.coefficients[TRANSITION][i * shape.n + i] = 1;
}

bool record_is_correlated(record r, record_shape shape)
{
    EACH (i, shape.n * shape.p)
        if (r.coefficients[CROSS_COV][i] != 0 && !isnan(r.cells[i % shape.p])) return true;
    return false;
}

bool record_is_plain(record r, record_shape shape, const series *model)
{
    idx p = model->model->outputs;
    if (*r.exact != 0) return false;
    for (idx j = p; j < shape.p; j++)
        if (!isnan(r.given[j])) return false;
    EACH (which, shape.own ? COEFFICIENTS : 0) {
        extent room = extent_of(which, shape.n, shape.p, shape.k), part = extent_of(which, shape.n, p, shape.k);
        const double *own = entry(model, coefficient_of(model->model, which), 0);
        EACH (i, part.rows)
            EACH (j, part.cols)
                if (r.coefficients[which][i * room.cols + j] != (own ? own[i * part.cols + j] : 0)) return false;
    }
    return true;
}

static bool has_valid_noise(record r, record_shape shape, double *work)
{
    idx n = shape.n, p = shape.p, m = n + p;
    double *const *c = r.coefficients;
    EACH (i, m)
        EACH (j, m) {
            if (i < n) work[i * m + j] = j < n ? c[PROCESS_COV][i * n + j] : c[CROSS_COV][i * p + j - n];
            else work[i * m + j] = j < n ? c[CROSS_COV][j * p + i - n] : c[OBS_COV][(i - n) * p + j - n];
        }
    return is_covariance(m, work, work);
}

bool record_move(record r, record_shape shape, const series *given, idx i, double *work)
{
    EACH (which, COEFFICIENTS) {
        const double *in = is_of_move(which) ? entry(given, coefficient_of(given->model, which), i) : NULL;
        if (in && !put(r, shape, which, in, shape.p)) return false;
    }
    return !given->model->process_cov.data || has_valid_noise(r, shape, work);
}

bool record_row(record r, record_shape shape, const series *given, idx i, const series *model, idx t, double *work)
{
    const ka_model *own = given->model;
    idx cells = own ? own->outputs : model->model->outputs;
    UNROLLED (which, COEFFICIENTS) {
        bool moves = is_of_move(which);
        const double *in = own && !moves ? entry(given, coefficient_of(own, which), i) : NULL;
        /* The model's own coefficients for its cells do not apply to a row of another length. */
        if (!in && (moves || which == STATE_INPUT || cells == model->model->outputs))
            in = entry(model, coefficient_of(model->model, which), t);
        if (!put(r, shape, which, in, cells)) return false;
    }
    if (!own || !(own->obs_cov.data || own->cross_cov.data)) return true;
    if (!correlations_exceed(shape.p, r.coefficients[OBS_COV], SINGULAR, work)) *r.exact = 1;
    return has_valid_noise(r, shape, work);
}
