"""Elo ratings from games in which every two methods meet on every seed of every task."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, stdtrit

from bench.support.arrays import FloatArray

LEVEL = 0.95
_POINTS = 400 / np.log(10)  # 400 points are odds of ten to one
_TIED = 1e-4  # of a game between each two, so that a method that never wins has a rating
_MOST_STEPS = 100


@dataclass(frozen=True)
class Rating:
    elo: float
    low: float | None  # one task gives no interval
    high: float | None
    win_rate: float


def ratings(scores: FloatArray, anchor: int | None) -> list[Rating]:
    """`scores` are methods × tasks × seeds. The anchor has 1,000 points, or else the mean has.

    The intervals are the jackknife's over tasks, since a bootstrap covers too little with so few.
    They are of the distance from the mean of all, so they do not all carry the anchor's luck.
    """
    scores = scores.round(12)  # so that equal counts of correct rows tie whatever their order
    wins = (np.sign(scores[:, None] - scores).mean(axis=-1) + 1) / 2  # methods × methods × tasks
    n_methods, _, n_tasks = wins.shape
    strengths = _strengths(wins.mean(axis=-1))
    points = 1000 + _POINTS * (strengths - (0 if anchor is None else strengths[anchor]))
    rates = (wins.mean(axis=-1).sum(axis=1) - 0.5) / (n_methods - 1)  # without its own game
    ends = [[None] * n_methods] * 2
    if n_tasks > 1:
        without = [_strengths(np.delete(wins, task, -1).mean(axis=-1)) for task in range(n_tasks)]
        errors = _POINTS * np.sqrt(n_tasks - 1) * np.std(without, axis=0)
        margins = stdtrit(n_tasks - 1, (1 + LEVEL) / 2) * errors
        ends = [(points - margins).tolist(), (points + margins).tolist()]
    return list(map(Rating, points.tolist(), ends[0], ends[1], rates.tolist()))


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
