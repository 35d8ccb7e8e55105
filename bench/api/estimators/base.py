"""What our scikit-learn estimators have in common."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from bench.api.arguments import without_torch
from bench.api.labels import SPLITTER_ADVICE, as_labels, check_aligned, values_of
from bench.api.scores import worst_group_score
from bench.errors import BenchError, InvalidData
from bench.support.arrays import Array, FloatArray

NO_GROUPS = (
    "fit got no groups, so each class is one group. Inside GridSearchCV or cross_validate, "
    "groups reach it only after sklearn.set_config(enable_metadata_routing=True)."
)
_PLAIN_ACCURACY = (
    "fit got groups and score did not, so this is plain accuracy, and a search would rank by it. "
    "Call score(X, y, groups=...), since its third argument is sample_weight. Inside a search, "
    "groups reach it only after sklearn.set_config(enable_metadata_routing=True)."
)
_NEW_ATTRIBUTES = f"No value of groups here was among those that fit got. {SPLITTER_ADVICE}"


class GroupClassifier(ClassifierMixin, BaseEstimator):
    # With metadata routing, groups arrive without a call to set_fit_request.
    __metadata_request__fit = {"groups": True}  # noqa: RUF012
    __metadata_request__score = {"groups": True}  # noqa: RUF012

    classes_: Array
    _had_groups = False
    _attributes: frozenset[tuple[Any, ...]] = frozenset()
    random_state: int | np.random.RandomState | None

    def decision_function(self, X: Any) -> FloatArray:
        """For two classes, the second's logit less the first's; else a logit a class."""
        logits = self._logits(X)
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_proba(self, X: Any) -> FloatArray:
        """The softmax of the logits. It reflects the reweighted groups, not their true shares."""
        return softmax(self._logits(X), axis=1)

    def predict(self, X: Any) -> Array:
        predicted = self._logits(X).argmax(axis=1)
        return self.classes_[predicted]

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Worst-group accuracy if `groups` is given, and otherwise plain accuracy."""
        check_aligned(X=X, y=y, groups=groups)
        if groups is None:
            if self._had_groups:
                warnings.warn(_PLAIN_ACCURACY, stacklevel=2)
            return super().score(X, without_torch(y), sample_weight)
        if sample_weight is not None:
            raise InvalidData("Worst-group accuracy takes no sample_weight. Drop it, or groups.")
        if self._attributes and not self._attributes & values_of(groups):
            warnings.warn(_NEW_ATTRIBUTES, stacklevel=2)
        return worst_group_score(y, self.predict(X), groups)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")

    def _logits(self, X: Any) -> FloatArray:
        raise NotImplementedError

    def _start_fit(self, X: Any, y: Any, groups: Any) -> None:
        check_aligned(X=X, y=y, groups=groups)
        self._had_groups = groups is not None
        self._attributes = frozenset() if groups is None else values_of(groups)
        for fitted in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, fitted)

    def _labels(self, y: Any) -> Array:
        if y is None:
            raise InvalidData("fit requires y to be passed, but the target y is None.")
        labels = as_labels("y", y)
        if np.asarray(without_torch(y)).ndim == 2:
            column_or_1d(labels[:, None], warn=True)
        if labels.dtype.kind in "fc":
            check_classification_targets(labels)
        return labels

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31))


@contextmanager
def as_invalid_data() -> Iterator[None]:
    """scikit-learn's callers catch ValueError, and ours BenchError."""
    try:
        yield
    except InvalidData:
        raise
    except (BenchError, ValueError) as error:
        raise InvalidData(str(error)) from error
