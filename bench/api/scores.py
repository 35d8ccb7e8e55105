"""Accuracy by group, for labels in memory."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bench.api.labels import as_labels, cross
from bench.errors import InvalidData


def group_scores(y_true: Any, y_pred: Any, groups: Any) -> pd.Series:
    """The accuracy of each class × attributes group.

    `groups` holds each row's attribute or attributes. Rows with None or NaN there are left out.
    """
    if groups is None:
        raise InvalidData("groups is None. Give each row's attribute or attributes.")
    truth = as_labels("y_true", y_true)
    predicted = as_labels("y_pred", y_pred, len(truth))
    _check_comparable(truth, predicted)
    ids, names = cross(truth, groups)
    known = ids >= 0
    accuracy = np.bincount(ids[known], (truth == predicted)[known]) / np.bincount(ids[known])
    return pd.Series(accuracy, pd.MultiIndex.from_tuples(names), name="accuracy")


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
        warnings.warn(f"y_pred holds {strange.pop()!r}, which y_true lacks.", stacklevel=3)
