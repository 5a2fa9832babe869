"""A radar follows an aircraft that passes due west of it, where the bearing jumps from π to -π.

The data are simulated.
"""

import numpy as np

import kalmanac as ka


def range_and_bearing(x):
    return np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])


model = ka.NonlinearModel(
    transition=np.eye(4) + np.eye(4, k=2),  # a second at constant velocity
    observation=range_and_bearing,
    process_cov=np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)),
    obs_cov=[30**2, np.radians(1) ** 2],
    prior=ka.Gaussian([-8000, 6000, 0, -120], [300**2, 300**2, 20**2, 20**2]),
    angles=[1],
    states=["east", "north", "east_speed", "north_speed"],
)
truth, y = ka.simulate(model, 100, rng=0)
assert np.abs(np.diff(y[:, 1])).max() > 6
y[70:75, 0] = np.nan  # jamming: bearings alone
y[85] += [900, 0.2]  # a false return

stream = ka.Stream(model, gate=0.9999)
live = stream.extend(y)
print(f"rejected the rows {np.flatnonzero(live.rejected)}")
y[live.rejected] = np.nan


def error(estimate):
    return np.sqrt(np.mean(np.sum((estimate.mean - truth)[:, :2] ** 2, 1)))


errors = {
    "live": error(live),
    "live, extended": error(ka.filter(model.replace(method="extended"), y)),
    "smoothed": error(ka.smooth(model, y, iterations=3)),
    "live, not knowing of the wrap": error(ka.filter(model.replace(angles=None), y)),
}
for name, own in errors.items():
    print(f"{name}: {own:.0f} m")
assert errors["smoothed"] < errors["live"] < 100 < errors["live, not knowing of the wrap"]
