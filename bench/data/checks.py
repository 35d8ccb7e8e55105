"""Checks on arrays from users. Each returns the array in the form the harness works with."""

from collections.abc import Mapping

import numpy as np

from bench.errors import BenchError
from bench.support.arrays import Array, FloatArray, IntArray

_LARGEST_FEATURE = 1e18  # its square still fits float32


def without_unit_axes(array: Array, n_axes: int) -> Array:
    """A column of labels as a vector, or pooled rows × d × 1 × 1 features as a matrix."""
    longer = [length for length in array.shape[1:] if length != 1]
    if array.ndim <= n_axes or len(longer) >= n_axes:
        return array
    return array.reshape(len(array), *(longer or [1] * (n_axes - 1)))


def check_features(name: str, x: Array) -> FloatArray:
    """A finite rows × d matrix in float32 or float64, copied only if it must be."""
    if x.ndim != 2 or 0 in x.shape:
        raise BenchError(f"{name} has shape {x.shape}; it must be a non-empty rows × d matrix.")
    if x.dtype.kind not in "fiub":
        raise BenchError(f"{name} holds {x.dtype} values; convert the features to numbers.")
    x = np.ascontiguousarray(x, np.float64 if x.dtype.itemsize >= 8 else np.float32)
    # min and max carry NaN along, and need no temporary the size of x.
    if not (x.min() >= -_LARGEST_FEATURE and x.max() <= _LARGEST_FEATURE):
        row, column = np.argwhere(~(np.abs(x) <= _LARGEST_FEATURE))[0]
        value = x[row, column]
        what = "NaN" if np.isnan(value) else "an infinite value" if np.isinf(value) else value
        raise BenchError(
            f"{name} holds {what} at row {row}, column {column} (from 0). Features must be finite "
            f"and below {_LARGEST_FEATURE:g} in size: drop, impute or rescale such values."
        )
    return x


def check_ids(name: str, ids: Array, n_rows: int) -> IntArray:
    """One non-negative whole number a row: class labels or group ids."""
    if ids.shape != (n_rows,):
        raise BenchError(
            f"{name} has shape {ids.shape}, but its features have {n_rows} rows; "
            f"it must have shape ({n_rows},)."
        )
    if ids.dtype.kind not in "fiub":
        raise BenchError(f"{name} holds {ids.dtype} values; encode them as 0, 1, 2, ...")
    valid = np.isfinite(ids) & (ids >= 0)
    if ids.dtype.kind == "f":
        valid &= (ids == np.floor(ids)) & (ids < 2.0**53)
    if not valid.all():
        row = int(np.argmin(valid))
        score = " If it is a score, cut it in two, as data.threshold=0.5 does."
        raise BenchError(
            f"{name} holds {ids[row]} at row {row} (from 0); encode it as whole numbers from 0."
            f"{score if np.isfinite(ids[row]) and ids[row] % 1 else ''}"
        )
    return ids.astype(np.int64)


def check_groups(name: str, groups: Array, n_rows: int) -> Array:
    """Group ids, or a boolean rows × groups membership matrix."""
    if groups.ndim != 2:
        return check_ids(name, groups, n_rows)
    if len(groups) != n_rows or groups.shape[1] < 2:
        raise BenchError(
            f"{name} has shape {groups.shape}, but its features have {n_rows} rows; give one group "
            f"id a row, shape ({n_rows},), or a boolean matrix with a column for each group."
        )
    if groups.dtype.kind not in "fiub" or not np.isin(groups, (0, 1)).all():
        raise BenchError(
            f"{name} is a matrix, so it must be boolean: True where a row is a member."
        )
    return groups.astype(bool)


def check_same_width(features: Mapping[str, FloatArray]) -> None:
    if len({x.shape[1] for x in features.values()}) > 1:
        widths = ", ".join(f"{name} has {x.shape[1]}" for name, x in features.items())
        raise BenchError(f"The splits must have the same number of feature columns: {widths}.")


def check_two_classes(name: str, y: IntArray) -> None:
    if len(np.unique(y)) < 2:
        raise BenchError(f"{name} holds only one class; a classifier needs rows of at least two.")


def count_classes(labels: Mapping[str, IntArray]) -> int:
    """The number of classes, which must be numbered from 0 without gaps."""
    present = np.unique(np.concatenate(list(labels.values())))
    gaps = np.flatnonzero(present != np.arange(len(present)))
    if len(gaps):
        raise BenchError(
            f"Class {gaps[0]} is in none of {', '.join(labels)}, yet class {present[-1]} is. "
            "Number the classes 0, 1, 2, ... without gaps."
        )
    return len(present)
