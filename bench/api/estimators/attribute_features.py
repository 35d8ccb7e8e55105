"""Turns whatever an estimator reads into numbers, from which a row's attribute is inferred."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.decomposition import TruncatedSVD
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from bench.data.extremes import clipped, find_limits
from bench.errors import InvalidData
from bench.support.arrays import FloatArray

_FEW_VALUES, _MOST_CATEGORIES = 12, 64
_SPARSE_WIDTH = 256
_EPOCH = pd.Timestamp(0, tz="UTC")


class AttributeFeatures:
    """It reads what a pipeline's last step does, and for any other estimator the rows as given."""

    def __init__(self, estimator: Any, X: Any, seed: int, as_numbers: bool = False) -> None:
        """With `as_numbers`, a column of text that holds only numbers is read as numbers."""
        self._steps: list[Any] = []
        while True:
            if isinstance(estimator, Pipeline):
                self._steps += [estimator[:-1]] * (len(estimator) > 1)
                estimator = estimator[-1]
            elif isinstance(estimator, FrozenEstimator):
                estimator = estimator.estimator
            elif hasattr(estimator, "best_estimator_"):
                estimator = estimator.best_estimator_
            else:
                break
        rows = self._prepared(X)
        self._encoder = _encoder(rows, seed, as_numbers).fit(rows)
        self._limits = find_limits([_dense(self._encoder.transform(rows))])

    def __call__(self, X: Any) -> FloatArray:
        return clipped(_dense(self._encoder.transform(self._prepared(X))), self._limits)

    def _prepared(self, X: Any) -> Any:
        for step in self._steps:
            X = step.transform(X)
        if sparse.issparse(X):
            return sparse.csr_matrix(X, dtype=np.float64)
        if not isinstance(X, pd.DataFrame) and np.ndim(X := np.asarray(X)) != 2:
            raise InvalidData(
                "how='level' infers the attribute from a table of features, and these rows are "
                "none. Put the step that makes features in a Pipeline, or use how='threshold'."
            )
        frame = pd.DataFrame(X).infer_objects()
        frame = frame.set_axis(range(frame.shape[1]), axis=1)
        for place in frame.select_dtypes(["datetime", "datetimetz", "timedelta"]):
            times = frame[place]
            since = pd.to_datetime(times, utc=True) - _EPOCH if times.dtype.kind == "M" else times
            frame[place] = since / pd.Timedelta(days=1)
        return frame


def has_words_or_dates(X: Any) -> bool:
    """Whether a DataFrame has a column that cannot be taken as numbers."""
    if not isinstance(X, pd.DataFrame):
        return False
    has_words = False
    for name, column in X.select_dtypes(exclude=["number", "bool"]).items():
        values = column.dropna().astype(object)
        if column.dtype.kind in "mM" or not len(values):
            continue
        words = values[pd.to_numeric(values, errors="coerce").isna()]
        if 0 < len(words) < len(values) / 2 and values.nunique() > _FEW_VALUES:
            raise InvalidData(
                f"Column {name!r} of X holds numbers, but also {words.iloc[0]!r}. Convert it with "
                "pd.to_numeric(..., errors='coerce'), and fill in what is missing."
            )
        if len(words) and values.nunique() > _MOST_CATEGORIES:
            warnings.warn(
                f"Column {name!r} of X has {values.nunique():,} values, and all but the "
                f"{_MOST_CATEGORIES - 1} commonest count as one. If it is text, embed it.",
                stacklevel=4,
            )
        has_words |= bool(len(words))
    return has_words or any(kind.kind in "mM" for kind in X.dtypes)


def _encoder(rows: Any, seed: int, as_numbers: bool) -> Any:
    if sparse.issparse(rows):
        if rows.shape[1] <= _SPARSE_WIDTH:
            return FunctionTransformer()
        return TruncatedSVD(min(_SPARSE_WIDTH, rows.shape[0]), random_state=seed)
    numeric = np.array([pd.api.types.is_numeric_dtype(kind) for kind in rows.dtypes])
    if as_numbers:
        numeric |= (
            (rows.isna() | rows.apply(pd.to_numeric, errors="coerce").notna()).all().to_numpy()
        )
    numbers = SimpleImputer(strategy="median", add_indicator=True, keep_empty_features=True)
    words = OneHotEncoder(handle_unknown="ignore", max_categories=_MOST_CATEGORIES)
    return make_column_transformer(
        (make_pipeline(FunctionTransformer(_as_numbers), numbers), numeric),
        (make_pipeline(FunctionTransformer(_as_words), words), ~numeric),
    )


def _as_numbers(frame: pd.DataFrame) -> FloatArray:
    values = frame.to_numpy(np.float64, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _as_words(frame: pd.DataFrame) -> Any:
    return frame.astype(object).where(frame.notna(), "").to_numpy().astype(str)


def _dense(x: Any) -> FloatArray:
    return np.ascontiguousarray(np.nan_to_num(x.toarray() if sparse.issparse(x) else x), np.float64)
