"""Simulates how often `compare --metric`'s interval holds the true difference.

For the whole table: python -m tests.report.statistics.metric_coverage
"""

from dataclasses import replace

import numpy as np

from bench.report.formulas import Predictions
from bench.report.metrics import METRICS, WORST_GROUP
from bench.report.statistics.interval import metric_difference

# For each of two methods: how far its log-odds lean on the attribute, and towards one class.
# Without either it is calibrated and fair, and its classes tie.
CLEAR, ZERO = ((0.7, 0.5), (1.5, 1.0)), ((0, 0), (1.5, 1.0))


def sample(rng, regime, n_seeds, n_rows):
    """Each method's runs on two classes and two attributes. All share most of a row's noise."""
    y, a = rng.integers(2, size=(2, n_rows))
    groups = (2 * y + a)[:, None] == np.arange(4)
    noise = 0.8 * rng.standard_normal(n_rows) + 0.6 * rng.standard_normal((2, n_seeds, n_rows))
    leans = np.array([lean * (2 * a - 1) + shift for lean, shift in regime])
    odds = 2 * (2 * y - 1 + noise) + leans[:, None]
    return [[Predictions(1 * (z > 0), y, groups, 2, None, z[:, None]) for z in own] for own in odds]


def take(run, rows):
    arrays = ("predicted", "y", "groups", "log_odds")
    return replace(run, **{name: getattr(run, name)[rows] for name in arrays})


def metric_coverage(metric, regime, repeats, truth_rows=200_000):
    """The share of intervals that hold the truth, and their mean width."""
    rng, ends = np.random.default_rng(1), []
    first, second = (metric.formula(run).metric() for (run,) in sample(rng, regime, 1, truth_rows))
    for _ in range(repeats):
        runs = ([metric.formula(run) for run in own] for own in sample(rng, regime, 3, 1200))
        found = metric_difference(*runs, 0.95)
        ends.append((found.low, found.high))
    low, high = np.transpose(ends)
    return np.mean((low <= first - second) & (first - second <= high)), np.mean(high - low)


if __name__ == "__main__":
    print("| Metric | Clear gaps: coverage | Width | No gaps in one: coverage | Width |")
    print("|---|---|---|---|---|")
    for metric in METRICS.values():
        if metric is not WORST_GROUP:
            found = np.ravel([metric_coverage(metric, r, 200, 500_000) for r in (CLEAR, ZERO)])
            print(f"| {metric.name} | {' | '.join(f'{100 * x:.1f}' for x in found)} |", flush=True)
