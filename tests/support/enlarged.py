"""A small problem made large enough for the paths that only large ones take. Each route gives its largest
error, as `judge(mean, var, truth)` measures it.
"""

import numpy as np
from scipy.linalg import block_diag

import kalmanac as ka
from tests.support.precise import likelihood_error


def with_idle_states(case, transition):
    """No output sees them."""
    model, idle = case.model(), len(transition)
    return model.replace(
        transition=block_diag(model.transition, transition),
        observation=np.pad(model.observation, [(0, 0)] * (model.observation.ndim - 1) + [(0, idle)]),
        process_cov=block_diag(model.process_cov, np.eye(idle)),
        cross_cov=np.pad(model.cross_cov, [(0, 0)] * (model.cross_cov.ndim - 2) + [(0, idle), (0, 0)]),
        state_offset=np.pad(model.state_offset, [(0, 0)] * (model.state_offset.ndim - 1) + [(0, idle)]),
        prior=ka.Gaussian(
            np.pad(case.mean, (0, idle)), block_diag(case.cov, np.eye(idle)), np.pad(case.flat, (0, idle))
        ),
    )


def errors_beside_idle_states(model, y, case, truth, cov, judge):
    rows, n = len(case.y), case.n
    states, signal = ka.smooth(model, y, cov=cov), ka.smooth(model, y, of="signal")
    errors = [
        likelihood_error(ka.loglike(model, y), truth.loglike, rows),
        judge(states.mean[:rows, :n], states.var[:rows, :n] if cov else truth.smoothed[1], truth.smoothed),
        judge(signal.mean[:rows], signal.var[:rows], truth.signal),
    ]
    return np.max(errors)


def by_increments(case, truth, judge):
    """Models with other priors than theirs go the default way."""
    if case.A.ndim > 2 or case.Q.ndim > 2:
        return 0
    return errors_beside_idle_states(with_idle_states(case, np.zeros((16, 16))), case.y, case, truth, "diag", judge)


def in_a_modal_basis(case, truth, judge):
    if case.flat.any() or case.model()._layout.lengths or np.abs(np.linalg.eigvals(case.A)).max() >= 1:
        return 0
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((48, 48)))[0]
    y = np.pad(case.y, [(0, 400), (0, 0)], constant_values=np.nan)
    return errors_beside_idle_states(with_idle_states(case, turn / 2), y, case, truth, None, judge)


def in_stretches(case, judge):
    """Its rows are repeated, and the careful path is the truth."""
    model, y = case.model(), np.resize(case.y, (4500, case.p))
    y[len(case.y) :: 23] = np.nan
    if model._layout.lengths or np.abs(np.linalg.eigvals(case.A)).max() > 1.01:
        return 0
    errors = [0]
    for verb in (ka.filter, ka.smooth):
        if "lanes:" in ka.explain(verb, model, y):
            found, truth = verb(model, y), verb(model, y, precision="careful")
            errors += [judge(found.mean, found.var, (truth.mean, truth.var))]
            errors += [likelihood_error(found.loglike, truth.loglike, len(y))]
    return np.max(errors)
