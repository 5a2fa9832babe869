# Chains on a grid, and mixtures. private.h has the shapes; all arrays are contiguous.

LIFT = KA_LIFT
CHAIN_PASSES = {
    "filter": KA_CHAIN_FILTER, "smooth": KA_CHAIN_SMOOTH, "draw": KA_CHAIN_DRAW, "maximise": KA_CHAIN_MAXIMISE,
    "retrace": KA_CHAIN_RETRACE,
}


def chain_pass(name, forth, back, carried, int64_t steps, rows, each=None):
    work = np.empty(len(carried))
    cdef ka_chain chain = ka_chain(len(forth), len(carried), doubles(forth), doubles(back), doubles(carried), doubles(work))
    cdef ka_chain_pass which = CHAIN_PASSES[name]
    cdef double *cells = doubles(rows)
    cdef double *numbers = doubles(each)
    with nogil:
        steps = whole.chain_pass(&chain, which, steps, cells, numbers)
    return steps


def blend(shifts, log_weights, int64_t steps, white=None, effects=None, bint predicts=False, weights=None, reach=None,
          mean=None, cov=None, var=None):
    rank, count = shifts.shape
    work = np.empty((rank + 2) * (count + rank))
    cdef ka_blend job = ka_blend(
        count, rank, steps, 0 if white is None else white.shape[1], 0 if mean is None else mean.shape[1], predicts,
        doubles(shifts), doubles(white), doubles(effects), doubles(reach), doubles(log_weights), doubles(weights),
        doubles(mean), doubles(cov), doubles(var), doubles(work),
    )
    with nogil:
        whole.blend_components(&job)
