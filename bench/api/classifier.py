"""The methods as a scikit-learn estimator."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from bench.api.arguments import as_setting, torch_defaults, without_torch
from bench.api.labels import as_labels, attributes_of, cross, encode
from bench.api.scores import worst_group_score
from bench.data.checks import check_features, check_two_classes
from bench.errors import BenchError, InvalidData
from bench.inputs import ArrayInputs
from bench.predictor import LinearHead, outputs
from bench.support.arrays import Array, FloatArray, IntArray

_NO_GROUPS = (
    "fit got no groups, so each class is one group. Inside GridSearchCV or cross_validate, "
    "groups reach it only after sklearn.set_config(enable_metadata_routing=True)."
)


class RobustClassifier(ClassifierMixin, BaseEstimator):
    """A classifier of features for the accuracy of its worst group.

    Args:
        method: Any that `run` takes for a feature file, such as cmr, group-dro or xrm+rwg.
        params: The method's settings, as in `{"steps": 50}`, `{"rwg.lr": 0.1}` for a part and
            `{"stage1.model": "mlp"}`. `set_params` and searches also take them one by one, as
            `params__steps`.
        random_state: The seed. An integer gives what `run` gives with that seed.
        device: auto, cpu, cuda or cuda:N, for fitting.

    Attributes:
        classes_: The labels, sorted.
        coef_, intercept_: As `LogisticRegression`'s. A model that is not linear has none.
        sample_weights_: If the method learns weights: one for each of `weighted_rows_`.
        weighted_rows_: Positions in `X`.
    """

    # With metadata routing, groups arrive without a call to set_fit_request.
    __metadata_request__fit = {"groups": True}  # noqa: RUF012
    __metadata_request__score = {"groups": True}  # noqa: RUF012

    _network: Any = None  # a pickle of release 0.1.0 has none

    def __init__(
        self,
        method: str = "cmr",
        *,
        params: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 1,
        device: str = "auto",
    ) -> None:
        self.method = method
        self.params = params
        self.random_state = random_state
        self.device = device

    def set_params(self, **params: Any) -> Self:
        own = {key: params.pop(key) for key in list(params) if key.startswith("params__")}
        super().set_params(**params)
        if own:
            changes = {key.removeprefix("params__"): value for key, value in own.items()}
            self.params = {**(self.params or {}), **changes}
        return self

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """`groups` holds each row's attribute or attributes, which are crossed with its class.

        Rows with None or NaN there are for training, and the others are validation. If every row
        has a group, a last-layer method that needs training rows takes half of each group, and
        any other method takes 80%.
        """
        from bench import registry
        from bench.api.in_memory import Rows, fit_in_memory
        from bench.training.devices import resolve_device
        from bench.training.predictor_files import predicts_as

        for fitted in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, fitted)
        with _as_invalid_data(), torch_defaults():
            x, labels = self._features(X, reset=True), self._labels(y)
            classes, distinct = encode(as_labels("y", labels, len(x)))
            check_two_classes("y", classes)
            group, names = cross(labels, groups)
            group_names = tuple(", ".join(map(str, name)) for name in names)
            attributes = attributes_of(names)[group]
            rows = Rows(x, classes, group, attributes, tuple(map(str, distinct)), group_names)
            budget = registry.find_method(self.method).budget
            if groups is None and (budget.train or budget.val != "none"):
                warnings.warn(_NO_GROUPS, stacklevel=2)
            params = {key: as_setting(value) for key, value in dict(self.params or {}).items()}
            device = resolve_device(str(self.device))
            network, fit, weighted = fit_in_memory(self.method, params, rows, self._seed(), device)
        self.classes_, self._network, self._predictor = distinct, network, fit.predictor
        if network is None and predicts_as(head := fit.predictor, LinearHead):
            weight, bias = head.weight.astype(float), head.bias.astype(float)
            if len(weight) == 2:
                weight, bias = weight[1:] - weight[:1], bias[1:] - bias[:1]
            self.coef_, self.intercept_ = weight, bias
        if fit.weights is not None and len(fit.weights):
            self.sample_weights_, self.weighted_rows_ = fit.weights, weighted
        return self

    def decision_function(self, X: Any) -> FloatArray:
        """For two classes, the second's logit less the first's; else a logit a class."""
        logits = self._logits(X)
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_proba(self, X: Any) -> FloatArray:
        """The softmax of the logits. It reflects the reweighted groups, not their true shares."""
        return softmax(self._logits(X), axis=1)

    def predict(self, X: Any) -> Array:
        predicted = self._outputs(X)[0]
        return self.classes_[predicted]

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Worst-group accuracy if `groups` is given, and otherwise plain accuracy."""
        if groups is None:
            return super().score(X, without_torch(y), sample_weight)
        if sample_weight is not None:
            raise InvalidData("Worst-group accuracy takes no sample_weight. Drop it, or groups.")
        return worst_group_score(y, self.predict(X), groups)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")

    def _logits(self, X: Any) -> FloatArray:
        if (logits := self._outputs(X)[1]) is None:
            raise BenchError(f"{self.method} gives classes and no scores. Use predict.")
        return logits

    def _outputs(self, X: Any) -> tuple[IntArray, FloatArray | None]:
        x = self._features(X, reset=False)
        if self._network is not None:
            with torch_defaults():
                x = self._network.features(ArrayInputs(x))
        return outputs(self._predictor, ArrayInputs(x), len(self.classes_))

    def _features(self, X: Any, reset: bool) -> FloatArray:
        if not reset:
            check_is_fitted(self)
        with _as_invalid_data():
            options = {"dtype": [np.float64, np.float32], "ensure_all_finite": False}
            return check_features(
                "X", validate_data(self, without_torch(X), reset=reset, **options)
            )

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
def _as_invalid_data() -> Iterator[None]:
    """scikit-learn's callers catch ValueError, and ours BenchError."""
    try:
        yield
    except InvalidData:
        raise
    except (BenchError, ValueError) as error:
        raise InvalidData(str(error)) from error
