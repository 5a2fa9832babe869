"""The four recursions, for asv: in steps per second on long sequences, and beside dgemm for many states.

asv takes any larger number for a worse one. So only the times are watched for regressions, and the rates are drawn.
"""

import timeit

import numpy as np

import kalmanac as ka

from .problems import dense


def incremental_minque(model, y):
    ka.MinqueStream(model).extend(y)


# Each with the operations, over n³, of a step of the textbook's form. A product is 2 n³, or n³ if it is symmetric.
RECURSIONS = {
    "filter": (lambda model, y: ka.filter(model, y, threads=1), 3),  # A P A'
    "backward information filter": (lambda model, y: ka.backward(model, y, threads=1), 23 / 3),  # A'(I + ΛQ)⁻¹Λ A
    "RTS smoother": (lambda model, y: ka.smooth(model, y, method="rts", threads=1), 25 / 3),  # the filter, J, J ΔP J'
    "incremental MINQUE": (incremental_minque, 18),  # the filter and its five derivatives
}


def least_seconds(call):
    return min(timeit.repeat(call, number=1, repeat=3))


class LongSequences:
    params = (list(RECURSIONS), ["1x1", "4x2"])
    param_names = ("recursion", "states x outputs")
    STEPS = 200_000

    def setup(self, recursion, shape):
        self.model, self.y = dense(*map(int, shape.split("x")), self.STEPS, gaps=0.1)  # so that no gain freezes

    def time_run(self, recursion, shape):
        RECURSIONS[recursion][0](self.model, self.y)

    def track_steps_per_second(self, recursion, shape):
        return self.STEPS / least_seconds(lambda: self.time_run(recursion, shape))

    track_steps_per_second.unit = "steps per second"


class ManyStates:
    params = (list(RECURSIONS), [64, 256])
    param_names = ("recursion", "states")
    STEPS = 30

    def setup(self, recursion, states):
        self.model, self.y = dense(states, 16, self.STEPS, gaps=0.1)

    def time_run(self, recursion, states):
        RECURSIONS[recursion][0](self.model, self.y)

    def track_share_of_dgemm(self, recursion, states):
        square = np.random.default_rng(0).standard_normal((states, states))
        of_dgemm = 2 * 20 / least_seconds(lambda: [square @ square for _ in range(20)])
        return (
            RECURSIONS[recursion][1] * self.STEPS / least_seconds(lambda: self.time_run(recursion, states)) / of_dgemm
        )

    track_share_of_dgemm.unit = "share of dgemm's rate"
