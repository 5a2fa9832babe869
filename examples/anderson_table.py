"""Table 1 of Anderson, Kleindorfer, Kleindorfer and Woodroofe (1969), simulated again.

The table is for the paper's running form, in which each term uses the transition known at its own step. By default
the library uses the latest transition throughout, which is far less wild; that is printed beside it.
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


def estimates(y, running):
    """Of A, Q and R, and the gain, after each T rows: (6, 4)."""
    adaptive, found = ka.AdaptiveFilter(1, running=running), []
    for rows in PRINTED:
        for row in y[adaptive.steps : rows]:
            adaptive.update(row)
        own = adaptive.estimates
        found.append(np.ravel([own.transition, own.process_cov, own.obs_cov, adaptive.gain]))
    return found


def main():
    model = ka.Model(transition=0.9, observation=1, process_cov=4, obs_cov=1, prior=ka.Gaussian(90, 4))  # x was 100
    runs = ka.simulate(model, 200, (40, 50), rng=0)[1]  # 40 tables of 50 runs
    tables = np.mean([[estimates(run, running=True) for run in table] for table in runs], 1)
    low, middle, high = np.quantile(tables, [0.025, 0.5, 0.975], axis=0)
    latest = np.mean([estimates(run, running=False) for run in runs[0]], 0)
    print("Printed mean (median of the simulated tables); * if outside their central 95%\n")
    print(f"{'T':>4}{'A':>17}{'Q':>17}{'R':>17}{'gain':>17}   by default: Q, R")
    for i, (T, printed) in enumerate(PRINTED.items()):
        outside = (np.add(printed, 0.0005) < low[i]) | (np.subtract(printed, 0.0005) > high[i])
        cells = (f"{a:.3f} ({b:.3f}){'*' if c else ' '}" for a, b, c in zip(printed, middle[i], outside, strict=True))
        print(f"{T:>4}{''.join(f'{cell:>17}' for cell in cells)}   {latest[i, 1]:.2f}, {latest[i, 2]:.2f}")
    print(
        f"\nThe steady gain is {ka.steady_state(model).gain[0, 0]:.10f}. The columns for A and Q are reproduced. "
        "Those for R and the gain are not:\nthe printed R is high by about 20 / T, as if the paper left out some "
        "detail of its start."
    )


if __name__ == "__main__":
    main()
