"""Flags a run that has levelled its groups by taking all of them to chance."""

import numpy as np

from bench.data import Split
from bench.data.metrics import score
from bench.inputs import ArrayInputs, Inputs
from bench.support.arrays import IntArray, stream
from bench.support.coded import AT_CHANCE, Coded

_NEAR, _NEAR_ON_AVERAGE = 0.1, 0.06
_CLEAR_GAIN = 0.1
_MOST_ROWS, _FEWEST_ROWS, _FOLDS = 4000, 50, 3


def chance_flags(rows: Split, predicted: IntArray, inputs: Inputs) -> list[str]:
    """From validation rows alone. On features, a task that is merely hard is not flagged."""
    accuracy, sizes = _by_group(rows, predicted)
    chance = 1 / len(np.unique(rows.y))
    noise = 2 * np.sqrt(chance * (1 - chance) / sizes)
    if len(rows) < _FEWEST_ROWS or (accuracy - noise).max() > chance + _NEAR:
        return []
    if accuracy.mean() > chance + _NEAR_ON_AVERAGE:
        return []
    text = "every group's validation accuracy is near chance"
    if isinstance(inputs, ArrayInputs) and inputs.kind == "features":
        if _plain_model(rows, inputs) < accuracy.mean() + _CLEAR_GAIN:
            return []
        text += ", though a plain linear model does clearly better on most groups"
    return [Coded(text, AT_CHANCE)]


def _by_group(rows: Split, predicted: IntArray) -> tuple[np.ndarray, np.ndarray]:
    scores = score(predicted, rows.y, rows.membership())
    filled = np.flatnonzero(scores.sizes)
    return np.array(scores.groups)[filled].astype(float), np.array(scores.sizes)[filled]


def _plain_model(rows: Split, inputs: ArrayInputs) -> float:
    """The groups' mean out-of-fold accuracy under a class-balanced ridge classifier."""
    from sklearn.linear_model import RidgeClassifier
    from sklearn.preprocessing import scale

    rng = stream(0, "chance")
    some = rng.permutation(len(rows))[:_MOST_ROWS]
    rows, x = rows.take(some), scale(inputs.array[some].astype(np.float64))
    folds, predicted = rows.folds(_FOLDS, rng), np.zeros_like(rows.y)
    for out in (folds == fold for fold in np.unique(folds)):
        if len(np.unique(rows.y[~out])) > 1:
            model = RidgeClassifier(alpha=0.1 * len(rows), class_weight="balanced")
            predicted[out] = model.fit(x[~out], rows.y[~out]).predict(x[out])
    return float(_by_group(rows, predicted)[0].mean())
