#include "stream/record.h"

/* As for the covariances of a whole model: what rounding may have done to a correlation, and what counts as singular.
 */
#define TOLERANCE 1e-9
#define SINGULAR 1e-12

idx record_size(record_shape shape)
{
    idx size = KA_STATE_SIZE(shape.n) + 2 + shape.p + shape.k;
    if (shape.own)
        EACH (which, COEFFICIENTS) {
            extent part = extent_of(which, shape.n, shape.p, shape.k);
            size += part.rows * part.cols;
        }
    return size;
}

/* Copy a coefficient for `cells` outputs, or zeros for NULL. The spare cells get unit noise. Returns whether it is
 * finite. */
static bool put(record r, record_shape shape, idx which, const double *in, idx cells)
{
    extent room = extent_of(which, shape.n, shape.p, shape.k), part = extent_of(which, shape.n, cells, shape.k);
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
    EACH (j, shape.p) to.cells[j] = j < old_shape.p ? old.cells[j] : NAN;
    EACH (j, shape.k) to.inputs[j] = old.inputs[j];
    EACH (which, COEFFICIENTS)
        put(to, shape, which,
            old_shape.own ? old.coefficients[which] : entry(model, coefficient_of(model->model, which), t),
            old_shape.p);
}

/* Whether every eigenvalue of the correlations of `cov` (size, size) exceeds `bound`, by Cholesky's method in place. */
static bool exceeds(idx size, double *cov, double bound, double *std)
{
    EACH (i, size) std[i] = sqrt(cov[i * size + i]);
    EACH (i, size) {
        double *own = cov + i * size;
        EACH (j, i + 1) {
            double unit = std[i] * std[j];
            if (!(fabs(own[j] - cov[j * size + i]) <= 10 * TOLERANCE * unit) || (unit == 0 && own[j] != 0))
                return false;
            double rest = (unit > 0 ? own[j] / unit : 0) - (i == j ? bound : 0) - dot(j, own, cov + j * size);
            if (i == j && !(rest > 0)) return false;
            own[j] = i == j ? sqrt(rest) : rest / cov[j * size + j];
        }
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
    return exceeds(m, work, -TOLERANCE, work + m * m);
}

bool record_move(record r, record_shape shape, const series *given, idx i, double *work)
{
    const idx moves[] = {TRANSITION, PROCESS_COV, STATE_OFFSET};
    EACH (k, 3) {
        const double *in = entry(given, coefficient_of(given->model, moves[k]), i);
        if (in && !put(r, shape, moves[k], in, shape.p)) return false;
    }
    return !given->model->process_cov.data || has_valid_noise(r, shape, work);
}

bool record_row(record r, record_shape shape, const series *given, idx i, const series *model, idx t, double *work)
{
    const ka_model *own = given->model;
    idx cells = own ? own->outputs : model->model->outputs;
    EACH (which, COEFFICIENTS) {
        bool moves = which == TRANSITION || which == PROCESS_COV || which == STATE_OFFSET;
        const double *in = own && !moves ? entry(given, coefficient_of(own, which), i) : NULL;
        /* The model's own coefficients for its cells do not apply to a row of another length. */
        if (!in && (moves || which == STATE_INPUT || cells == model->model->outputs))
            in = entry(model, coefficient_of(model->model, which), t);
        if (!put(r, shape, which, in, cells)) return false;
    }
    if (!own || !(own->obs_cov.data || own->cross_cov.data)) return true;
    memcpy(work, r.coefficients[OBS_COV], (size_t)(shape.p * shape.p) * sizeof(double));
    if (!exceeds(shape.p, work, SINGULAR, work + shape.p * shape.p)) *r.exact = 1;
    return has_valid_noise(r, shape, work);
}
