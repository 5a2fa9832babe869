"""A car's position from an inertial sensor at 50 Hz and GPS at 1 Hz, through a tunnel. The data are simulated.

The inertial readings are inputs of the move, and GPS is an observation that is missing from most rows.
"""

from math import cos, sin

import numpy as np

import kalmanac as ka

DT, STEPS = 0.02, 6000


def drive(x, reading):
    east, north, heading, speed, gyro_bias = x
    acceleration, turn_rate = reading
    return (
        east + DT * speed * cos(heading),
        north + DT * speed * sin(heading),
        heading + DT * (turn_rate - gyro_bias),
        speed + DT * acceleration,
        gyro_bias,
    )


model = ka.NonlinearModel(
    transition=drive,
    observation=np.eye(2, 5),
    process_cov=[0, 0, (0.005 * DT) ** 2, (0.1 * DT) ** 2, 1e-12],
    obs_cov=3**2,
    prior=ka.Gaussian([0, 0, 0, 10, 0], [25, 25, 0.1, 1, 1e-4]),
    states=["east", "north", "heading", "speed", "gyro_bias"],
)
seconds = DT * np.arange(STEPS)
imu = np.c_[0.5 * np.sin(seconds / 5), 0.1 * np.sin(seconds / 9)]
truth, gps = ka.simulate(model, STEPS, rng=1, u=imu)
in_tunnel = (seconds > 70) & (seconds < 90)
gps[(np.arange(STEPS) % 50 > 0) | in_tunnel] = np.nan

stream, live = ka.Stream(model), np.empty((STEPS, 5))
for t in range(STEPS):
    if not np.isnan(gps[t, 0]):
        stream.correct(gps[t], imu[t])
    live[t] = stream.mean
    stream.predict(imu[t])

smoothed = ka.smooth(model, gps, u=imu)
errors = [np.hypot(*(own - truth)[in_tunnel, :2].T).max() for own in (live, smoothed.mean)]
print("worst error in the tunnel: {:.1f} m live, and {:.1f} m afterwards".format(*errors))
print(f"gyro bias: {smoothed.mean[-1, 4]:.5f} ± {smoothed.std[-1, 4]:.5f}, truly {truth[-1, 4]:.5f}")
assert max(errors) < 15
assert abs(smoothed.mean[-1, 4] - truth[-1, 4]) < 3 * smoothed.std[-1, 4]
