"""How far the approximations for nonlinear and for generalized models lie from a fine grid, and what the second cost.

python -m benchmarks.approximations
"""

from functools import partial

import numpy as np
from scipy import special, stats

import kalmanac as ka
from benchmarks.timing import in_turns

STEPS, SERIES = 100, 20
# For each: its law, the signal's mean, its arguments, and the density of y given the signal.
LAWS = {
    "Poisson, mean 0.5": ("poisson", -1, {}, lambda y, signal: stats.poisson.pmf(y, np.exp(signal))),
    "Poisson, mean 10": ("poisson", 2, {}, lambda y, signal: stats.poisson.pmf(y, np.exp(signal))),
    "Negative binomial, mean 10": (
        "negative_binomial",
        2,
        {"dispersion": 0.5},
        lambda y, signal: stats.nbinom.pmf(y, 2, 2 / (2 + np.exp(signal))),
    ),
    "Binomial, one trial": ("binomial", 0, {}, lambda y, signal: stats.binom.pmf(y, 1, special.expit(signal))),
    "Student, 4 degrees": ("student", 0, {"df": 4}, lambda y, signal: stats.t.pdf(y, 4, signal)),
}


def on_grid(move, likelihood):
    return ka.GridModel(
        np.linspace(-5, 5, 501),
        transition=lambda to, x: stats.norm.pdf(to, move(x), 0.1**0.5),
        likelihood=likelihood,
        prior=lambda x: stats.norm.pdf(x, 0, 0.5**0.5),
    )


def errors(verb, model, grid, ys, **options):
    """Root mean squares: of the mean in deviations, of the deviation relative to itself, and of the log-likelihood."""
    pairs = [(verb(model, y, **options), verb(grid, y)) for y in ys]
    found = [
        ((own.mean - true.mean) / true.std, own.std / true.std - 1, own.loglike - true.loglike) for own, true in pairs
    ]
    mean, std, loglike = (np.sqrt(np.mean(np.square(part))) for part in zip(*found, strict=True))
    return f"{mean:.2f}, {std:.0%}, {loglike:.2f}"


def main():
    own = {"process_cov": 0.1, "prior": ka.Gaussian(0, 0.5)}
    print("| Law | `filter` | `smooth` | With 1,000 draws | Effective draws |\n| --- | --- | --- | --- | --: |")
    for name, (law, mean, arguments, density) in LAWS.items():
        model = ka.GeneralizedModel(
            ka.Model(transition=0.9, observation=1, obs_cov=1, obs_offset=mean, **own), law, **arguments
        )
        grid = on_grid(lambda x: 0.9 * x, lambda y, x, mean=mean, density=density: density(y, x + mean))
        ys = ka.simulate(model, STEPS, size=SERIES, rng=0)[1]
        cells = [errors(verb, model, grid, ys) for verb in (ka.filter, ka.smooth)]
        cells.append(errors(ka.smooth, model, grid, ys, draws=1000, rng=0))
        effective = np.median(ka.smooth(model, ys, draws=1000, rng=0).effective_sample_size)
        print(f"| {name} | {' | '.join(cells)} | {effective:.0f} |")

    def move(x):
        return 0.7 * x + 0.3 * np.sin(2 * x)

    model = ka.NonlinearModel(transition=move, observation=np.exp, obs_cov=0.25, **own)
    grid, ys = (
        on_grid(move, lambda y, x: stats.norm.pdf(y, np.exp(x), 0.5)),
        ka.simulate(model, STEPS, size=SERIES, rng=0)[1],
    )
    print("\n| Method | `filter` | `smooth` |\n| --- | --- | --- |")
    for method in ("extended", "unscented"):
        cells = [errors(verb, model.replace(method=method), grid, ys) for verb in (ka.filter, ka.smooth)]
        print(f"| {method} | {' | '.join(cells)} |")

    print("\n| Gaussian smooths for one, of 50,000 steps | " + " | ".join(LAWS) + " |\n| --- |" + " --: |" * len(LAWS))
    for n in (1, 4, 16):
        linear = ka.Model(transition=0.9 * np.roll(np.eye(n), 1, 0), observation=np.eye(n)[0], obs_cov=1, **own)
        ratios = []
        for law, mean, arguments, _ in LAWS.values():
            model = ka.GeneralizedModel(linear.replace(obs_offset=mean), law, **arguments)
            y = ka.simulate(model, 50_000, rng=0)[1]
            gaussian = linear.replace(obs_cov=np.random.default_rng(0).uniform(0.5, 2, len(y)))
            (ours, _), (plain, _) = in_turns(
                *(partial(ka.smooth, one, y, threads=1) for one in (model, gaussian)), rounds=2
            )
            ratios.append(f"{ours / plain:.1f}")
        print(f"| n = {n} | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main()
