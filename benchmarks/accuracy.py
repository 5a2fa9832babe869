"""Count the correct digits of each library's smoother on hard problems, and print the table of docs/accuracy.md.

python -m benchmarks.accuracy
"""

import warnings

import numpy as np

import kalmanac as ka
from tests.support.hard import FLOORS, KINDS
from tests.support.precise import moment_error, solve_precisely

SEEDS = 5
# What users give a library that has no flat prior.
LARGE_VARIANCE = 1e8


def kalmanac_with(precision):
    def smooth(case):
        estimate = ka.smooth(case.model(), case.y, precision=precision)
        return estimate.mean, estimate.cov

    return smooth


def in_durbin_and_koopmans_terms(system, case):
    for name, matrix in (("transition", case.A), ("design", case.C), ("state_cov", case.Q), ("obs_cov", case.R)):
        system[name] = np.moveaxis(matrix, 0, -1).copy() if matrix.ndim == 3 else matrix
    if case.flat.all():
        system.initialize_diffuse()
    else:
        system.initialize_known(case.mean, case.cov)
    out = system.smooth()
    return out.smoothed_state.T, out.smoothed_state_cov.T


def statsmodels(case):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    system = KalmanSmoother(case.p, case.n, case.n)
    system.bind(case.y.copy())
    system["selection"] = np.eye(case.n)
    return in_durbin_and_koopmans_terms(system, case)


def ssfortran(case):
    from ssfortran import Representation

    return in_durbin_and_koopmans_terms(Representation(case.y, case.n), case)


def filterpy(case):
    from filterpy.kalman import rts_smoother, update

    mean, cov, filtered = case.mean, case.cov + LARGE_VARIANCE * np.diag(case.flat), []
    steps = [
        (A, C, noise[: case.n, : case.n], noise[case.n :, case.n :])
        for A, C, noise, *_ in map(case.at, range(len(case.y)))
    ]
    for row, (A, C, Q, R) in zip(case.y, steps, strict=True):
        if (seen := ~np.isnan(row)).any():
            mean, cov = update(mean, cov, row[seen], R[np.ix_(seen, seen)], C[seen])
        filtered.append((mean, cov))
        mean, cov = A @ mean, A @ cov @ A.T + Q
    means, covs = map(np.array, zip(*filtered, strict=True))
    return rts_smoother(means, covs, [step[0] for step in steps], [step[2] for step in steps])[:2]


def pykalman(case):
    from pykalman import KalmanFilter

    if (np.isnan(case.y).any(1) != np.isnan(case.y).all(1)).any():
        return None  # it drops a row that lacks any cell
    A, Q = (matrix[:-1] if matrix.ndim == 3 else matrix for matrix in (case.A, case.Q))
    prior = {
        "initial_state_mean": case.mean,
        "initial_state_covariance": case.cov + LARGE_VARIANCE * np.diag(case.flat),
    }
    return KalmanFilter(A, case.C, Q, case.R, **prior).smooth(np.ma.masked_invalid(case.y))


SMOOTHERS = {"kalmanac": kalmanac_with("auto"), 'kalmanac, `"fast"`': kalmanac_with("fast")}
SMOOTHERS |= {peer.__name__: peer for peer in (statsmodels, ssfortran, filterpy, pykalman)}


def digits(smoother, solved, floor):
    """The fewest over the cases. States that the data never determine are left out."""
    errors = []
    for case, (mean, var) in solved:
        try:
            found = smoother(case)
        except (np.linalg.LinAlgError, ValueError, RuntimeError):
            return "error"
        if found is None:
            return "n/a"
        known = np.isfinite(var).all(0)
        ours = found[0][:, known], np.diagonal(found[1], axis1=1, axis2=2)[:, known]
        errors.append(moment_error(*ours, (mean[:, known], var[:, known]), floor))
    return str(int(np.clip(-np.log10(np.nan_to_num(np.max(errors), nan=1) + 1e-16), 0, 16)))


def main():
    warnings.simplefilter("ignore")
    print(f"| Kind of problem | {' | '.join(SMOOTHERS)} |\n| --- |{' --: |' * len(SMOOTHERS)}")
    for kind in KINDS:
        cases = [kind(np.random.default_rng(seed)) for seed in range(SEEDS)]
        solved = [(case, solve_precisely(case).smoothed) for case in cases]
        cells = [digits(smoother, solved, FLOORS.get(kind, 0)) for smoother in SMOOTHERS.values()]
        print(f"| {kind.__name__.replace('_', ' ')} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
