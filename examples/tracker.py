"""A tracker with irregular fixes and outliers, which stops halfway and resumes from its checkpoint. Simulated data."""

import tempfile
from pathlib import Path

import numpy as np

import kalmanac as ka


def motion(seconds):
    """The coefficients of a constant velocity in the plane, over a step of this length."""
    one_axis_cov = 0.2 * np.array([[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]])
    return {"transition": np.kron([[1, seconds], [0, 1]], np.eye(2)), "process_cov": np.kron(one_axis_cov, np.eye(2))}


def track(stream, waits, fixes):
    for wait, fix in zip(waits, fixes, strict=True):
        stream.update(fix, **motion(wait))  # the time since the last fix leads into this one
    return stream


np.set_printoptions(suppress=True)
rng = np.random.default_rng(0)
model = ka.Model(**motion(1.0), observation=np.eye(2, 4), obs_cov=25, states=("x", "y", "vx", "vy"))
waits = rng.uniform(0.5, 3, 400)
moves = {name: np.array([motion(wait)[name] for wait in waits[1:]]) for name in motion(1.0)}
truth, fixes = ka.simulate(model.replace(**moves, prior=ka.Gaussian([0, 0, 10, 0], 1)), len(waits), rng=rng)
fixes[25::50] += 300

with tempfile.TemporaryDirectory() as directory:
    checkpoint = Path(directory) / "tracker.npz"
    ka.save(checkpoint, track(ka.Stream(model, lag=5, gate=0.9999), waits[:200], fixes[:200]))
    resumed = ka.load(checkpoint)  # as another process would
    track(resumed, waits[resumed.steps :], fixes[resumed.steps :])

unbroken = track(ka.Stream(model, lag=5, gate=0.9999), waits, fixes)
assert (resumed.mean == unbroken.mean).all()
print(f"{resumed.steps} fixes, {resumed.rejected} rejected; the resumed track equals the unbroken one bit for bit")
print("now:          ", resumed.mean.round(1), " truth", truth[-1].round(1))
print("5 fixes back: ", resumed.lagged.mean.round(1), " truth", truth[-6].round(1))
