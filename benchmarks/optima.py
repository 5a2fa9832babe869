"""Compare the maxima that `fit` finds with statsmodels', both in our likelihood, and check the intervals' coverage.

python -m benchmarks.optima [COUNT]
"""

import sys
import warnings

import numpy as np

from tests.support.optima import FAMILIES, coverage, lead_over_statsmodels


def main():
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 12
    leads = {name: np.array([lead_over_statsmodels(name, seed) for seed in range(count)]) for name in FAMILIES}
    for name, own in leads.items():
        if own.min() < -0.01:
            print(f"{name}: lower at seeds {np.flatnonzero(own < -0.01).tolist()}, by {-own[own < -0.01].round(2)}")
    every = np.concatenate(list(leads.values()))
    print(f"{len(every)} series in {len(leads)} families: {(every < -0.01).sum()} lower by more than 0.01, ", end="")
    print(f"{(every > 0.01).sum()} higher; the worst is {every.min():.2g}")
    print("95% intervals cover:", {name: f"{share:.1%}" for name, share in coverage(2000).items()})
    return int(every.min() < -0.01)


if __name__ == "__main__":
    sys.exit(main())
