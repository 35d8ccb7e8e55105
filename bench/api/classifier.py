"""The methods as a scikit-learn estimator."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from bench.api.arguments import as_setting, torch_defaults, without_torch
from bench.api.estimators.attribute_features import AttributeFeatures, has_words_or_dates
from bench.api.estimators.base import NO_GROUPS, GroupClassifier, as_invalid_data
from bench.api.labels import as_labels, attributes_of, cross, encode, group_cautions
from bench.data import extremes
from bench.data.checks import check_features, check_two_classes
from bench.errors import BenchError
from bench.inputs import ArrayInputs
from bench.predictor import LinearHead, outputs
from bench.support.arrays import Array, FloatArray, IntArray

_MOST_DENSE_VALUES = 1 << 29


class RobustClassifier(GroupClassifier):
    """A classifier of features for the accuracy of its worst group.

    Args:
        method: Any that `run` takes for a feature file, such as cmr, xrm+rwg or erm+level,
            or a method's class.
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

    # A pickle of release 0.1.0 has none of these.
    _encoder: AttributeFeatures | None = None
    _network: Any = None
    _limits: extremes.Limits = {}  # noqa: RUF012

    def __init__(
        self,
        method: str | type = "cmr",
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
        any other method takes 80%. If few rows have one, CMR and `level` infer it for others.
        """
        from bench import registry
        from bench.api.estimators.in_memory import Rows, fit_in_memory
        from bench.training.devices import resolve_device
        from bench.training.predictor_files import predicts_as

        self._start_fit(X, y, groups)
        with as_invalid_data(), torch_defaults():
            x, labels = self._features(X, reset=True), self._labels(y)
            classes, distinct = encode(as_labels("y", labels, len(x)))
            check_two_classes("y", classes)
            self._limits = extremes.find_limits([x])
            for caution in extremes.cautions({"X": x}, self._limits):
                warnings.warn(caution, stacklevel=2)
            x = extremes.clipped(x, self._limits)
            group, names = cross(labels, groups)
            group_names = tuple(", ".join(map(str, name)) for name in names)
            attributes = attributes_of(names)[group]
            rows = Rows(x, classes, group, attributes, tuple(map(str, distinct)), group_names)
            budget = (method := registry.one_method(self.method)).budget
            if groups is None and (budget.train or budget.val != "none"):
                warnings.warn(NO_GROUPS, stacklevel=2)
            params = {key: as_setting(value) for key, value in dict(self.params or {}).items()}
            device = resolve_device(str(self.device))
            network, fit, weighted = fit_in_memory(method, params, rows, self._seed(), device)
        for caution in group_cautions("the labelled rows", group, names):
            if caution.startswith("Empty"):  # the fit has named the tiny ones among its own rows
                warnings.warn(caution, stacklevel=2)
        self.classes_, self._network, self._predictor = distinct, network, fit.predictor
        if network is None and predicts_as(head := fit.predictor, LinearHead):
            weight, bias = head.weight.astype(float), head.bias.astype(float)
            if len(weight) == 2:
                weight, bias = weight[1:] - weight[:1], bias[1:] - bias[:1]
            self.coef_, self.intercept_ = weight, bias
        if fit.weights is not None and len(fit.weights):
            self.sample_weights_, self.weighted_rows_ = fit.weights, weighted
        return self

    def predict(self, X: Any) -> Array:
        predicted = self._outputs(X)[0]
        return self.classes_[predicted]

    def _logits(self, X: Any) -> FloatArray:
        if (logits := self._outputs(X)[1]) is None:
            raise BenchError(f"{self.method} gives classes and no scores. Use predict.")
        return logits

    def _outputs(self, X: Any) -> tuple[IntArray, FloatArray | None]:
        x = extremes.clipped(self._features(X, reset=False), self._limits)
        if self._network is not None:
            with torch_defaults():
                x = self._network.features(ArrayInputs(x))
        return outputs(self._predictor, ArrayInputs(x), len(self.classes_))

    def _features(self, X: Any, reset: bool) -> FloatArray:
        if not reset:
            check_is_fitted(self)
        with as_invalid_data():
            X = without_torch(X)
            if reset:
                mixed = has_words_or_dates(X)
                self._encoder = AttributeFeatures(None, X, 0, as_numbers=True) if mixed else None
            if self._encoder is not None:
                return self._encoder(validate_data(self, X, reset=reset, skip_check_array=True))
            options = {"dtype": [np.float64, np.float32], "ensure_all_finite": False}
            x = validate_data(self, X, reset=reset, accept_sparse=True, **options)
            if sparse.issparse(x) and math.prod(x.shape) > _MOST_DENSE_VALUES:
                raise BenchError(
                    f"X is sparse, and {x.shape[0]:,} × {x.shape[1]:,} is too large to be made "
                    "dense. Put TruncatedSVD before this step, or keep fewer columns."
                )
            return check_features("X", x.toarray() if sparse.issparse(x) else x)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
