"""Simulates how often `compare`'s interval holds the true difference.

For the whole table: python -m tests.report.statistics.coverage
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from bench.report.statistics.interval import over_splits, worst_group_difference

TIED, ONE_WORST = (0.85,) * 4, (0.85, 0.95, 0.95, 0.95)


@dataclass(frozen=True)
class Regime:
    """A model gets a row right if its skill on the row's kind exceeds the row's difficulty."""

    first: tuple[float, ...]  # typical accuracy on each kind of row
    second: tuple[float, ...]
    sizes: tuple[int, ...] = (300,) * 4
    seeds: int = 5
    seed_noise: float = 0.05  # of skill, in probits: 0.05 is about one point at 85%
    shared: float = 0.6  # the part of a row's difficulty that is the same for both methods
    overlapping: bool = False  # each group is then two neighbouring kinds

    def members(self):
        own = np.eye(len(self.sizes), dtype=bool)
        return own | np.roll(own, 1, axis=0) if self.overlapping else own

    def skills(self, rng, n_seeds):
        typical = ndtri([self.first, self.second])[:, None]
        return typical + self.seed_noise * rng.standard_normal((2, n_seeds, len(self.sizes)))

    def truth(self):
        """The expected difference over endless seeds and test rows."""
        shares = self.members() * np.array(self.sizes)[:, None]
        accuracy = ndtr(self.skills(np.random.default_rng(0), 100_000)) @ (shares / shares.sum(0))
        first, second = accuracy.min(axis=2).mean(axis=1)
        return first - second

    def sample(self, rng):
        kinds = np.repeat(np.arange(len(self.sizes)), self.sizes)
        rest = (1 - self.shared) / 2
        difficulty = sum(
            np.sqrt(part) * rng.standard_normal((*shape, len(kinds)))
            for part, shape in ((self.shared, ()), (rest, (2, 1)), (rest, (2, self.seeds)))
        )
        first, second = self.skills(rng, self.seeds)[..., kinds] > difficulty
        return first, second, self.members()[kinds]


RARE = (1000, 1000, 1000, 25)
REGIMES = {
    "one clear worst group": Regime(ONE_WORST, ONE_WORST),
    "four tied groups in both": Regime(TIED, TIED),
    "four tied groups in one": Regime(TIED, ONE_WORST),
    "the same, seeds alike": Regime(TIED, ONE_WORST, seed_noise=0),
    "16 tied groups in one, seeds alike": Regime(
        (0.85,) * 16, (0.85,) + (0.95,) * 15, (150,) * 16, seed_noise=0
    ),
    "nearly tied groups": Regime((0.85, 0.86, 0.87, 0.88), (0.84, 0.87, 0.9, 0.9)),
    "a worst group of 25 rows": Regime((0.95, 0.95, 0.95, 0.8), (0.95, 0.95, 0.95, 0.7), RARE),
    "25 rows, nearly the worst": Regime((0.9, 0.95, 0.95, 0.92), (0.85, 0.95, 0.95, 0.99), RARE),
    "25 rows, often without an error": Regime((0.99, 0.99, 0.99, 0.95), (0.99,) * 4, RARE),
    "eight overlapping groups": Regime(
        (0.85,) * 8, (0.8, 0.8) + (0.95,) * 6, (150,) * 8, overlapping=True
    ),
    "large seed variance": Regime(TIED, ONE_WORST, (2000,) * 4, seed_noise=0.3),
    "the same, two seeds": Regime(TIED, ONE_WORST, (2000,) * 4, seeds=2, seed_noise=0.3),
    "nearly identical methods": Regime(TIED, TIED, seed_noise=0.01, shared=0.98),
    "one seed, seeds alike": Regime(TIED, ONE_WORST, seeds=1, seed_noise=0),
}


def bench_interval(first, second, groups, rng):
    found = worst_group_difference(first, second, groups, 0.95)
    return found.low, found.high


def redrawn_interval(first, second, groups, rng):
    """Each seed is tested on its own fifth of the rows."""
    each = []
    for ours, theirs in zip(first, second, strict=True):
        rows = rng.random(len(groups)) < 0.2
        each.append(
            worst_group_difference(ours[None, rows], theirs[None, rows], groups[rows], 0.95)
        )
    found = over_splits(each, 0.2)
    return found.low, found.high


def percentile_bootstrap(first, second, groups, rng, draws=400):
    """The usual recipe: resample seeds and rows, and take the middle 95%."""
    weights = rng.poisson(1, (draws, len(groups))).astype(np.float32)
    correct = np.concatenate([first, second]).astype(np.float32)
    worst = np.min(
        [weights[:, m] @ correct[:, m].T / weights[:, m].sum(1, keepdims=True) for m in groups.T], 0
    )
    by_seed = worst[:, : len(first)] - worst[:, len(first) :]
    resampled = np.take_along_axis(by_seed, rng.integers(len(first), size=by_seed.shape), axis=1)
    return np.quantile(resampled.mean(axis=1), [0.025, 0.975])


def simulate(regime, interval, repeats):
    """The share of intervals that hold the truth, and their mean width."""
    rng, truth = np.random.default_rng(1), regime.truth()
    low, high = np.transpose([interval(*regime.sample(rng), rng) for _ in range(repeats)])
    return np.mean((low <= truth) & (truth <= high)), np.mean(high - low)


if __name__ == "__main__":
    print("| Regime | Coverage | Width | Percentile bootstrap's coverage | Its width |")
    print("|---|---|---|---|---|")
    for name, regime in REGIMES.items():
        found = [simulate(regime, each, 1000) for each in (bench_interval, percentile_bootstrap)]
        print(f"| {name} | {' | '.join(f'{100 * x:.1f}' for x in np.ravel(found))} |", flush=True)
    print("\n| With a split for each seed | Coverage | Width |\n|---|---|---|")
    for name in ("one clear worst group", "the same, seeds alike", "large seed variance"):
        found = simulate(REGIMES[name], redrawn_interval, 300)
        print(f"| {name} | {' | '.join(f'{100 * x:.1f}' for x in found)} |", flush=True)
