"""The likelihood of components that have no parameters but variances. Their stacks are then linear in those, so a
sampler's call is one product and a job that is ready."""

from collections.abc import Callable
from threading import local

import numpy as np

from .._arrays import Array
from ._likelihood import MOST_DOUBLES, ComponentLikelihood

NOISES = ("obs_cov", "process_cov", "prior_cov", "cross_cov")


def quick_loglike(search: ComponentLikelihood) -> Callable[[Array], float] | None:
    k = search.space.size
    if (
        not search.space.is_variance.all()
        or search.total > 1
        or search.assembly.p > 1
        or k * search.assembly.n**2 > MOST_DOUBLES
    ):
        return None
    stacks = search.core_stacks(list(search.assembly.entries(np.eye(k + 1, k))), k + 1, None, False)
    moving = {name: stacks[name] for name in NOISES if name in stacks}
    still = {name: np.ascontiguousarray(stack[:1]) for name, stack in stacks.items()}
    flat = np.concatenate([stack.reshape(k + 1, -1) for stack in moving.values()], 1)
    rates, base, threads = flat[:k] - flat[k], flat[k] if flat[k].any() else None, local()
    if base is not None:  # a large fixed variance would have rounded the differences
        size = 2.0 ** np.ceil(np.log2(np.abs(base).max()))
        scaled = search.core_stacks(list(search.assembly.entries(size * np.eye(k))), k, None, False)
        rates = (np.concatenate([scaled[name].reshape(k, -1) for name in moving], 1) - base) / size
    ends = np.cumsum([stack[0].size for stack in moving.values()])

    def prepare() -> None:
        """A thread's own numbers, and its jobs: for a row with no noise, and with some."""
        threads.numbers, threads.jobs = np.zeros(ends[-1]), []
        own = {
            name: part.reshape(still[name].shape)
            for name, part in zip(moving, np.split(threads.numbers, ends), strict=False)
        }
        for noise in (0, 1):
            threads.numbers[0] = noise
            job, out = search.job(still | own, search.series, "loglike")
            threads.jobs.append((job.run, out["loglike"].item))

    def loglike(values: Array) -> float:
        if not hasattr(threads, "jobs"):
            prepare()
        if not (min(own := values.tolist(), default=0) >= 0 and sum(own) < np.inf):
            return -np.inf
        numbers = values.dot(rates, threads.numbers)
        if base is not None:
            numbers += base
        run, result = threads.jobs[numbers.item(0) > 0]
        try:
            run(0, 1)
        except ValueError:  # an overflow
            return -np.inf
        return found if (found := result()) < np.inf else -np.inf

    return loglike
