"""Holm's correction, and a pair of methods over several datasets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

_TIE = 1e-12


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted, so that rejecting below a level keeps the chance of any false claim within it."""
    order, adjusted = np.argsort(p_values, kind="stable"), np.empty(len(p_values))
    scaled = np.take(p_values, order) * np.arange(len(order), 0, -1)
    adjusted[order] = np.maximum.accumulate(scaled).clip(max=1)
    return adjusted.tolist()


@dataclass(frozen=True)
class Across:
    """Student's paired t test, with a dataset's difference as one observation."""

    estimate: float
    low: float
    high: float
    p: float
    wins: int
    losses: int
    datasets: int

    @classmethod
    def of(cls, differences: Sequence[float], level: float, sign: int) -> "Across":
        """`sign` is -1 if the lower score wins."""
        values, n = np.array(differences), len(differences)
        mean, error = float(values.mean()), float(values.std(ddof=1) / np.sqrt(n))
        margin = float(stdtrit(n - 1, (1 + level) / 2)) * error
        wins, losses = (int((side * values > _TIE).sum()) for side in (sign, -sign))
        # Differences that agree exactly have no t, and only their signs speak.
        p = 2 * stdtr(n - 1, -abs(mean) / error) if error > _TIE else 2 / 2 ** (wins + losses)
        return cls(
            mean, max(mean - margin, -1), min(mean + margin, 1), min(float(p), 1), wins, losses, n
        )
