"""Table 1 of Anderson, Kleindorfer, Kleindorfer and Woodroofe (1969), simulated again.

The table is for the paper's running form, in which each term uses the transition known at its own step, and for a
filter with no guard. `ka.identify` uses the final transition throughout, which is far less wild; it is printed beside
them.
"""

import numpy as np

import kalmanac as ka

# T: the printed means of the estimates of A, Q and R and of the gain, over 50 runs
PRINTED = {
    20: (0.899, 2.74, 1.74, 0.639),
    40: (0.899, 3.31, 1.43, 0.730),
    60: (0.900, 3.48, 1.40, 0.748),
    80: (0.899, 3.44, 1.28, 0.762),
    100: (0.900, 3.62, 1.24, 0.780),
    200: (0.901, 3.78, 1.10, 0.802),
}


def running_form(y):
    """The estimates of A, Q and R, and the gain, after each row from the third on: (4, ..., T - 2)."""
    now, before, oldest = y[..., 2:], y[..., 1:-1], y[..., :-2]
    A = np.cumsum(now * oldest, -1) / np.cumsum(before * oldest, -1)
    one, two = (
        np.cumsum(error**2, -1) / np.arange(3, y.shape[-1] + 1) for error in (now - A * before, now - A**2 * oldest)
    )
    R = (one + (one - two) / A**2) / 2
    Q = one - R - A**2 * R
    gain, variance = np.ones_like(A), 0
    for t in range(1, A.shape[-1]):
        predicted = A[..., t] ** 2 * variance + Q[..., t]
        gain[..., t] = predicted / (predicted + R[..., t])
        variance = (1 - gain[..., t]) * predicted
    return np.array([A, Q, R, gain])


def main():
    model = ka.Model(transition=0.9, observation=1, process_cov=4, obs_cov=1, prior=ka.Gaussian(90, 4))  # x was 100
    runs = ka.simulate(model, 200, (400, 50), rng=0)[1][..., 0]  # 400 tables of 50 runs
    low, middle, high = np.quantile(running_form(runs).mean(2), [0.025, 0.5, 0.975], axis=1)
    print("Printed mean (median of the simulated tables); * if outside their central 95%\n")
    print(f"{'T':>4}{'A':>17}{'Q':>17}{'R':>17}{'gain':>17}   ka.identify: Q, R")
    for T, printed in PRINTED.items():
        outside = (np.add(printed, 0.0005) < low[:, T - 3]) | (np.subtract(printed, 0.0005) > high[:, T - 3])
        cells = (
            f"{a:.3f} ({b:.3f}){'*' if c else ' '}" for a, b, c in zip(printed, middle[:, T - 3], outside, strict=True)
        )
        final = [ka.identify(run[:T], raw=True) for run in runs[0]]
        Q, R = np.mean([(own.process_cov, own.obs_cov) for own in final], 0).ravel()
        print(f"{T:>4}{''.join(f'{cell:>17}' for cell in cells)}   {Q:.2f}, {R:.2f}")
    print(
        f"\nThe steady gain is {ka.steady_state(model).gain[0, 0]:.10f}. The columns for A and Q are reproduced. "
        "Those for R and the gain are not:\nthe printed R is high by about 20 / T, as if the paper left out some "
        "detail of its start."
    )


if __name__ == "__main__":
    main()
