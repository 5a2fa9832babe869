"""Long tables, with a row for each (id, time)."""

import numpy as np
import pandas as pd

SMALL = pd.DataFrame({"id": list("abaab"), "t": [0, 0, 2, 4, 2], "y": np.ones(5)})


def long_table(lengths=(7, 3, 12, 3, 1, 12, 9, 30, 5, 6, 11), p=1, skips=True, shuffled=True, seed=0):
    rng, parts = np.random.default_rng(seed), []
    for i, length in enumerate(lengths):
        days = rng.integers(5) + (1 + skips * (rng.random(length) < 0.15)).cumsum()
        values = np.where(rng.random((length, p)) < 0.1, np.nan, rng.standard_normal((length, p)))
        parts.append(
            pd.DataFrame({"id": f"s{(7 * i) % 100:02}", "day": days} | {f"v{j}": values[:, j] for j in range(p)})
        )
    table = pd.concat(parts, ignore_index=True)
    return table.sample(frac=1, random_state=0) if shuffled else table
