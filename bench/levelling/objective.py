"""What an adjustment raises: the accuracy of the worst group, counted or smoothed."""

from collections.abc import Callable, Sequence

import numpy as np

from bench.support.arrays import BoolArray, FloatArray, IntArray

_NO_CHANCE = -100.0  # stands for the logarithm of a probability of 0
_MOST_STEPS = 100
SHARPNESS_A_ROW = 0.25  # at most, for each row of an average group


class Objective:
    """Scores logits of some rows, without showing their groups."""

    def __init__(
        self, y: IntArray, groups: BoolArray, mean_weights: Sequence[float] | FloatArray | None
    ) -> None:
        self.y, filled = y, groups.any(axis=0)
        self._rows, self._groups = np.nonzero(groups[:, filled])
        self._sizes = np.bincount(self._groups)
        in_mean: np.ndarray = np.ones(len(y))
        if mean_weights is not None:
            each = np.asarray(mean_weights)[filled] / self._sizes
            in_mean = np.bincount(self._rows, each[self._groups], len(y))
        self._in_mean = in_mean / (in_mean.sum() or 1)

    def counted(self, logits: FloatArray) -> tuple[float, float]:
        """Worst-group and mean accuracy."""
        right = logits.argmax(axis=1) == self.y
        by_group = np.bincount(self._groups, right[self._rows]) / self._sizes
        return float(by_group.min(initial=1)), float(right @ self._in_mean)

    def deviation(self, logits: FloatArray) -> float:
        """Of the margins, which a few extreme rows do not inflate."""
        margins = self._margins(logits)[0]
        return float(margins.clip(*np.quantile(margins, [0.01, 0.99])).std()) or 1.0

    def smoothed(
        self,
        logits: FloatArray,
        width: float,
        sharpness: float,
        mean_share: float,
        power: float = 0,
    ) -> tuple[float, FloatArray]:
        """A blend of the soft minimum and the mean of smoothed accuracies, and its gradient.

        In a group of n rows, a row counts σ(margin / (width · n^power)).
        """
        (margins, rivals), every = self._margins(logits), np.arange(len(self.y))
        widths = (width * self._sizes.astype(float) ** power)[self._groups]
        counts = _sigmoid(margins[self._rows] / widths)
        accuracy = np.bincount(self._groups, counts) / self._sizes
        # Among tiny groups, the lowest accuracy is mostly luck.
        lowest, sharpness = accuracy.min(), min(sharpness, SHARPNESS_A_ROW * self._sizes.mean())
        focus = np.exp(-sharpness * (accuracy - lowest))
        value = lowest - np.log(focus.sum()) / sharpness
        slopes = (focus / focus.sum() / self._sizes)[self._groups] * counts * (1 - counts) / widths
        on_margins = np.bincount(self._rows, slopes, len(every))
        if mean_share:
            counts = _sigmoid(margins / (width := widths.mean()))
            value += mean_share * (counts @ self._in_mean - value)
            on_margins += mean_share * (self._in_mean * counts * (1 - counts) / width - on_margins)
        gradient = np.zeros(logits.shape)
        gradient[every, self.y] = on_margins
        gradient[every, rivals] -= on_margins
        return float(value), gradient

    def _margins(self, logits: FloatArray) -> tuple[FloatArray, IntArray]:
        """A class without rows is no rival, or nothing would keep it from being ruled out."""
        every, present = np.arange(len(self.y)), np.bincount(self.y, minlength=logits.shape[1]) > 0
        others = np.where(present | (present.sum() < 2), logits, -np.inf)
        others[every, self.y] = -np.inf
        rivals = others.argmax(axis=1)
        return logits[every, self.y] - logits[every, rivals], rivals


def finite(logits: FloatArray) -> FloatArray:
    return np.nan_to_num(logits.astype(np.float64), posinf=-_NO_CHANCE, neginf=_NO_CHANCE)


def from_log_odds(odds: FloatArray) -> FloatArray:
    """Logits, from what a run stores of them. Of two classes, that is the second's alone."""
    odds = odds.astype(np.float64)
    return np.c_[np.zeros_like(odds), odds] if odds.shape[1] == 1 else -np.logaddexp(0, -odds)


def maximise(
    value_and_gradient: Callable[[FloatArray], tuple[float, FloatArray]], start: FloatArray
) -> FloatArray:
    from scipy.optimize import minimize

    def negated(point: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = value_and_gradient(point)
        return -value, -gradient

    options = {"maxiter": _MOST_STEPS, "ftol": 1e-7}
    found = minimize(negated, start, jac=True, method="L-BFGS-B", options=options)
    return found.x if np.isfinite(found.x).all() else start


def _sigmoid(values: FloatArray) -> FloatArray:
    return (1 + np.tanh(values / 2)) / 2
