"""Accuracy by group, for labels in memory."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bench.api.labels import as_labels, check_aligned, cross, group_cautions
from bench.errors import InvalidData

_RISK = 0.05


def group_scores(y_true: Any, y_pred: Any, groups: Any, intervals: bool = False) -> Any:
    """The accuracy of each class × attributes group, as a Series.

    `groups` holds each row's attribute or attributes. Rows with None, NaN or NA are left out.
    With `intervals` it is a DataFrame, with each group's counts and exact 95% interval.
    """
    if groups is None:
        raise InvalidData("groups is None. Give each row's attribute or attributes.")
    check_aligned(y_true=y_true, y_pred=y_pred, groups=groups)
    truth = as_labels("y_true", y_true)
    correct = is_correct(truth, y_pred)
    ids, names = cross(truth, groups)
    known, index = ids >= 0, pd.MultiIndex.from_tuples(names)
    rows, right = np.bincount(ids[known]), np.bincount(ids[known], correct[known]).astype(int)
    if not intervals:
        for caution in group_cautions("the scored rows", ids, names):
            warnings.warn(caution, stacklevel=2)
        return pd.Series(right / rows, index, name="accuracy")
    low, high = exact_interval(right, rows)
    columns = {"accuracy": right / rows, "rows": rows, "correct": right, "low": low, "high": high}
    return pd.DataFrame(columns, index)


def worst_group_interval(y_true: Any, y_pred: Any, groups: Any) -> tuple[float, float]:
    """A 95% interval for the lowest of the groups' true accuracies, at any size of group.

    Rows that fitted or selected the model, or that were picked for labelling, cannot certify it.
    """
    scores = group_scores(y_true, y_pred, groups, intervals=True)
    right, rows = scores.correct.to_numpy(), scores.rows.to_numpy()
    # The lower end fails only if the truly worst group's does. Any group's can fail the upper end.
    high = exact_interval(right, rows, _RISK / len(rows))[1]
    return float(scores.low.min()), float(high.min())


def exact_interval(right: Any, rows: Any, risk: float = _RISK) -> tuple[Any, Any]:
    """Clopper and Pearson's."""
    from scipy.special import betaincinv

    low = np.where(right > 0, betaincinv(right, rows - right + 1, risk / 2), 0)
    return low, np.where(right < rows, betaincinv(right + 1, rows - right, 1 - risk / 2), 1)


def is_correct(truth: np.ndarray, y_pred: Any) -> np.ndarray:
    predicted = as_labels("y_pred", y_pred, len(truth))
    _check_comparable(truth, predicted)
    return truth == predicted


def worst_group_score(y_true: Any, y_pred: Any, groups: Any) -> float:
    """The lowest of `group_scores`.

    As a scorer: `make_scorer(worst_group_score).set_score_request(groups=True)`.
    """
    return float(group_scores(y_true, y_pred, groups).min())


def _check_comparable(truth: np.ndarray, predicted: np.ndarray) -> None:
    """Each of these mistakes would give a score of zero and no error."""
    kinds = [{isinstance(label, str) for label in pd.unique(each)} for each in (truth, predicted)]
    if kinds[0].isdisjoint(kinds[1]):
        raise InvalidData("One of y_true and y_pred is text and the other is not. Give both alike.")
    if predicted.dtype.kind == "f" and (predicted % 1).any():
        raise InvalidData("y_pred holds fractions. Give predicted classes, not probabilities.")
    if strange := set(pd.unique(predicted).tolist()) - set(pd.unique(truth).tolist()):
        warnings.warn(f"y_pred holds {strange.pop()!r}, which y_true lacks.", stacklevel=4)
