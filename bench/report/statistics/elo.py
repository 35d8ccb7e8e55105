"""Elo ratings from games in which every two methods meet on every seed of every task."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bench.support.arrays import FloatArray

LEVEL = 0.95
_POINTS = 400 / np.log(10)  # 400 points are odds of ten to one
_DRAWS = 500
_TIED = 1e-4  # of a game between each two, so that a method that never wins has a rating
_MOST_STEPS = 100


@dataclass(frozen=True)
class Rating:
    elo: float
    low: float
    high: float
    win_rate: float


def ratings(scores: FloatArray, anchor: int | None) -> list[Rating]:
    """`scores` are methods × tasks × seeds. The anchor has 1,000 points, or else the mean has.

    The intervals resample tasks. They are of the distance from the mean of all, so that they do
    not all carry the luck of the anchor.
    """
    scores = scores.round(12)  # so that equal counts of correct rows tie whatever their order
    wins = (np.sign(scores[:, None] - scores).mean(axis=-1) + 1) / 2  # methods × methods × tasks
    n_methods, _, n_tasks = wins.shape
    strengths = _strengths(wins.mean(axis=-1))
    uses = np.random.default_rng(0).multinomial(n_tasks, np.full(n_tasks, 1 / n_tasks), _DRAWS)
    drawn = [_strengths(wins @ own / n_tasks) for own in uses]
    ends = np.quantile(drawn, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    points = 1000 + _POINTS * (
        np.vstack([strengths, ends]) - (0 if anchor is None else strengths[anchor])
    )
    rates = (wins.mean(axis=-1).sum(axis=1) - 0.5) / (n_methods - 1)  # without its own game
    return [Rating(*own) for own in np.vstack([points, rates]).T.tolist()]


def _strengths(wins: FloatArray) -> FloatArray:
    """The Bradley–Terry model's, with a mean of 0, by Newton's method."""
    wins = (wins + _TIED / 2) / (1 + _TIED)
    strengths = np.zeros(len(wins))
    for _ in range(_MOST_STEPS):
        expected = expit(strengths[:, None] - strengths)
        curvature = expected * expected.T
        # The added constant holds the mean, which no game determines.
        hessian = np.diag(curvature.sum(axis=1)) - curvature + 1
        step = np.linalg.solve(hessian, (wins - expected).sum(axis=1))
        strengths += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-8:
            break
    return strengths
