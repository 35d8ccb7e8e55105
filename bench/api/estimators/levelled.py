"""The adjustments as a wrapper around any scikit-learn classifier."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import (
    GroupKFold,
    LeaveOneGroupOut,
    StratifiedGroupKFold,
    StratifiedKFold,
    cross_val_predict,
)
from sklearn.utils import Tags, get_tags, indexable
from sklearn.utils.validation import check_is_fitted

from bench.api.arguments import as_setting, torch_defaults, without_torch
from bench.api.estimators.attribute_features import AttributeFeatures
from bench.api.estimators.base import NO_GROUPS, GroupClassifier, as_invalid_data
from bench.api.labels import attributes_of, cross, group_cautions
from bench.data import Split
from bench.data.checks import check_two_classes
from bench.data.groups import are_few, membership
from bench.data.metrics import score
from bench.errors import InvalidData, unknown
from bench.inputs import ArrayInputs
from bench.levelling.objective import finite
from bench.support.arrays import Array, FloatArray

_LEAST_CHANCE = 1e-4  # a forest's probability of 0 is no certainty


class LevelledClassifier(MetaEstimatorMixin, GroupClassifier):
    """Moves a classifier's scores for the accuracy of its worst group.

    Args:
        estimator: Any classifier with `decision_function` or `predict_proba`. One wrapped in
            `FrozenEstimator` is not trained again; give `fit` rows that it has never seen.
        how: "level" moves one offset a group, and "threshold" one a class.
        max_cost: The mean accuracy that may be lost, as a fraction.
        cv: The folds that give a score to each row from a model that did not fit it: a number, a
            splitter, or a list of splits.
        random_state: The seed of the folds.

    Attributes:
        classes_, estimator_: The labels, and the classifier as fitted on all rows.
        validation_score_: Worst-group accuracy, with each row scored by an adjustment that was
            fitted without it.
        cost_: The mean accuracy that the adjustment loses on the rows with a group.
    """

    def __init__(
        self,
        estimator: Any,
        how: str = "level",
        *,
        max_cost: float | None = None,
        cv: Any = 5,
        random_state: int | np.random.RandomState | None = 1,
    ) -> None:
        self.estimator = estimator
        self.how = how
        self.max_cost = max_cost
        self.cv = cv
        self.random_state = random_state

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """`groups` holds each row's attribute or attributes, which are crossed with its class.

        Rows with None or NaN there train the estimator. If few rows have a group, `level` infers
        the others' and uses them too.
        """
        import torch

        from bench import registry
        from bench.adjustment import Adjusting
        from bench.execution.chance import chance_flags

        self._start_fit(X, y, groups)
        with as_invalid_data(), torch_defaults():
            if (kind := registry.adjustments().get(str(self.how))) is None:
                raise unknown("how", str(self.how), registry.adjustments())
            adjustment = kind(kind.Params.parse({"max_cost": as_setting(self.max_cost)}, kind.name))
            X, labels = indexable(without_torch(X), self._labels(y))
            seed, (group, names) = self._seed(), cross(labels, groups)
            if groups is None:
                warnings.warn(NO_GROUPS, stacklevel=2)
            estimator, logits = self._fit_estimator(X, labels, seed)
            known, classes = group >= 0, _positions(labels, estimator.classes_)
            check_two_classes("The set of rows with a group", classes[known])
            features = AttributeFeatures(estimator, X, seed) if kind.reads_features else None
            every = Split(_inputs(features, X, len(labels)), classes, train_groups=group)
            members, attributes = membership(group, len(names)), attributes_of(names)[group]
            rows = replace(every, groups=members, attributes=attributes).hiding(~known)
            used = known | are_few(known.sum(), len(known))
            adjusting = Adjusting.of(
                adjustment, rows.take(used), logits[used], None, seed, torch.device("cpu")
            )
            shifts, prices = adjusting.candidates()
            index, self._strength = prices.within(adjustment.params.max_cost)
            predicted = adjusting.out_of_fold().argmax(axis=1)[known[adjusting.rows.rows]]
        rows, logits = rows.take(known), logits[known]
        cautions = group_cautions("the labelled rows", group, names)
        flags = chance_flags(rows, predicted, ArrayInputs(logits))
        for caution in [*cautions, *(f"{self.how}: {flag}." for flag in flags)]:
            warnings.warn(caution, stacklevel=2)
        self._shift, self._features = shifts[index], features
        self.validation_score_ = score(predicted, rows.y, rows.membership()).worst_group
        self.cost_ = prices.cost(index, self._strength)
        self.estimator_, self.classes_ = estimator, np.asarray(estimator.classes_)
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags

    def _fit_estimator(self, X: Any, y: Array, seed: int) -> tuple[Any, FloatArray]:
        """With each row's logits from a model that did not fit it."""
        estimator = clone(self.estimator)
        if not (hasattr(estimator, "decision_function") or hasattr(estimator, "predict_proba")):
            raise InvalidData(
                f"{type(estimator).__name__} has neither decision_function nor predict_proba, so "
                "it gives no scores to move."
            )
        if isinstance(estimator, FrozenEstimator):
            return estimator, _logits_of(estimator, X)
        estimator.fit(X, y)
        folds, method = self.cv, _scoring_method(estimator)
        if isinstance(folds, int | np.integer):
            counts = pd.Series(y).value_counts()
            if counts.min() < 2:
                raise InvalidData(f"Class {counts.idxmin()!r} has 1 sample, and folds need two.")
            folds = StratifiedKFold(min(folds, counts.min()), shuffle=True, random_state=seed)
        if isinstance(folds, GroupKFold | StratifiedGroupKFold | LeaveOneGroupOut):
            raise InvalidData(
                f"{type(folds).__name__} needs units such as people, and `groups` holds the "
                "attribute. Give its splits instead: cv=list(splitter.split(X, y, people))."
            )
        scores = cross_val_predict(clone(self.estimator), X, y, cv=folds, method=method)
        return estimator, _as_logits(scores, method, len(estimator.classes_))

    def _logits(self, X: Any) -> FloatArray:
        check_is_fitted(self)
        logits = _logits_of(self.estimator_, X := without_torch(X))
        return logits + self._strength * self._shift.logits(_inputs(self._features, X, len(logits)))


def _scoring_method(estimator: Any) -> str:
    return "decision_function" if hasattr(estimator, "decision_function") else "predict_proba"


def _logits_of(estimator: Any, X: Any) -> FloatArray:
    method = _scoring_method(estimator)
    return _as_logits(getattr(estimator, method)(X), method, len(estimator.classes_))


def _as_logits(scores: Any, method: str, n_classes: int) -> FloatArray:
    scores = np.asarray(scores, np.float64).reshape(len(scores), -1)
    if method == "predict_proba":
        scores = np.log(scores + _LEAST_CHANCE)
    elif n_classes == 2 and scores.shape[1] == 1:
        scores = np.c_[np.zeros_like(scores), scores]
    if scores.shape[1] != n_classes:
        raise InvalidData(f"{method} gives {scores.shape[1]} scores for {n_classes} classes.")
    return finite(scores)


def _positions(labels: Array, classes: Array) -> Array:
    positions = pd.Index(classes).get_indexer(pd.Index(labels))
    if (positions < 0).any():
        raise InvalidData(
            f"y holds {labels.tolist()[positions.argmin()]!r}, which is not among the estimator's "
            f"classes, {list(np.asarray(classes).tolist())}. Give the labels that it was fitted on."
        )
    return positions.astype(np.int64)


def _inputs(features: AttributeFeatures | None, X: Any, n_rows: int) -> ArrayInputs:
    return ArrayInputs(np.empty((n_rows, 0)) if features is None else features(X))
