# The components of a mixture. private.h has the shapes; all arrays are contiguous.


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
