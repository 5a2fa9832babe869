"""Any run of a stream's calls as one model that varies in time, with a step for each call."""

import numpy as np

import kalmanac as ka
from tests.support.problems import Case


class Script:
    """Takes the calls of one series, and knows nothing of how a stream does."""

    def __init__(self, case):
        self.case, self.moves, self.rows, self.noises, self.instants = case, [], [], [], []
        self.is_ready = False

    def _step(self, move, row=None, obs_cov=None):
        case, stays = self.case, move is None or move[0] is None
        if self.rows:
            still = np.eye(case.n), np.zeros((case.n, case.n)), np.zeros(case.n)
            self.moves.append(still if move is None else (np.zeros((case.n, case.n)), *move[1:]) if stays else move)
        self.instants.append(self.instants[-1] + (not stays) if self.rows else 0)
        self.rows.append(np.full(case.p, np.nan) if row is None else np.array(row, float))
        self.noises.append(case.R if obs_cov is None else obs_cov)

    def _move(self, transition=None, process_cov=None):
        case = self.case
        return case.A if transition is None else transition, case.Q if process_cov is None else process_cov, case.b

    def predict(self, **move):
        if not self.rows:
            self._step(None)
        self._step(self._move(**move))
        self.is_ready = True

    def correct(self, row, obs_cov=None):
        self._step(None, row, obs_cov)
        self.is_ready = False

    def update(self, row, obs_cov=None, **move):
        self._step(None if self.is_ready else self._move(**move), row, obs_cov)
        self.is_ready = False

    def set(self, mean, cov):
        if not self.rows:
            self._step(None)
        self._step((None, cov, mean))

    def whole(self):
        case, last = self.case, self._move()
        A, Q, b = map(np.array, zip(*self.moves, last, strict=True))
        return Case(A, case.C, Q, np.array(self.noises), self.rows, None, b, case.d, case.mean, case.cov, case.flat)

    def filtered(self):
        whole = self.whole()
        return ka.filter(whole.model(), whole.y)


def random_call(rng, case, is_ready, own=0.3, gaps=0.15):
    """Its name, arguments and coefficients."""
    name = rng.choice(["update", "update", "update", "predict", "correct", "set"], p=[0.2, 0.2, 0.2, 0.2, 0.15, 0.05])
    root = np.round(8 * rng.standard_normal((case.n, case.n + 1))) / 8
    if name == "set":
        return name, (rng.standard_normal(case.n), root @ root.T), {}
    row = np.where(rng.random(case.p) < gaps, np.nan, 3 * rng.standard_normal(case.p))
    coefficients = {}
    if name != "predict" and rng.random() < own:
        coefficients["obs_cov"] = np.diag(rng.uniform(0.5, 2, case.p))
    if (name == "predict" or (name == "update" and not is_ready)) and rng.random() < own:
        coefficients |= {"process_cov": root @ root.T, "transition": 0.9 * np.eye(case.n) + np.eye(case.n, k=1) / 4}
    return name, () if name == "predict" else (row,), coefficients
