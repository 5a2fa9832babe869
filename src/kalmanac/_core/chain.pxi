# Finite Markov chains. private.h has the shapes; all arrays are contiguous.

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
