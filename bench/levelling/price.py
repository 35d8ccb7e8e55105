"""Trades the worst group against mean accuracy."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bench.levelling.objective import Objective
from bench.support.arrays import FloatArray

MEAN_SHARES = (0, 0.4, 0.6, 0.75, 0.85, 0.95)
_STRENGTHS = np.linspace(0, 1, 41)
_CURVE_POINTS = 11
_ROUNDING = 1e-12


class Prices:
    """The shifts of validation's logits that were fitted for MEAN_SHARES, at any strength."""

    def __init__(self, objective: Objective, logits: FloatArray, shifts: Sequence[FloatArray]):
        self._objective, self._logits, self._shifts = objective, logits, shifts
        self._mean = objective.counted(logits)[1]

    def cost(self, index: int, strength: float) -> float:
        return self._mean - self._counted(index, strength)[1]

    def within(self, max_cost: float | None) -> tuple[int, float]:
        """The shift, and its strength, with the best worst group at no more than this cost."""
        if max_cost is None or self.cost(0, 1) <= max_cost + _ROUNDING:
            return 0, 1.0
        least = self._mean - max_cost - _ROUNDING
        allowed = [key for key, (_, mean) in self._scores.items() if mean >= least]
        return max(allowed, key=self._scores.__getitem__)

    def curve(
        self, test: Objective, logits: FloatArray, shifts: Sequence[FloatArray]
    ) -> dict[str, FloatArray]:
        """What each `max_cost` gives on other rows, from 0 up to where it no longer binds."""
        costs = np.linspace(0, max(self.cost(0, 1), 0), _CURVE_POINTS)
        chosen = [self.within(cost) for cost in costs]
        scores = [test.counted(logits + strength * shifts[index]) for index, strength in chosen]
        worst_group, mean = np.transpose(scores)
        return {"max_cost": costs, "worst_group": worst_group, "mean": mean}

    def _counted(self, index: int, strength: float) -> tuple[float, float]:
        return self._objective.counted(self._logits + strength * self._shifts[index])

    @cached_property
    def _scores(self) -> dict[tuple[int, float], tuple[float, float]]:
        keys = [(index, float(own)) for index in range(len(self._shifts)) for own in _STRENGTHS]
        return {key: self._counted(*key) for key in keys}
