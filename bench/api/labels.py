"""Classes and attributes of any type, and the groups that crossing them gives."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bench.api.arguments import without_torch
from bench.data.groups import check_group_count
from bench.errors import InvalidData
from bench.support.arrays import Array, IntArray

_FEW_GROUPS = 40


def as_labels(name: str, values: Any, n_rows: int | None = None) -> Array:
    """One label a row, none of them missing."""
    values = without_torch(values)
    listed = isinstance(values, list | tuple) and len(set(map(type, values))) > 1
    # numpy would turn a number or a NaN among texts into text.
    labels = pd.Series(values).to_numpy() if listed else np.asarray(values)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1 or not len(labels):
        raise InvalidData(f"{name} has shape {labels.shape}; give one label for each row.")
    _check_length(name, len(labels), n_rows)
    if (missing := pd.isna(labels)).any():
        raise InvalidData(
            f"{name} is NaN or None at row {missing.argmax()} (from 0). Drop such rows."
        )
    return labels


def encode(labels: Array) -> tuple[IntArray, Array]:
    """Each row's index into the distinct labels, which are sorted where they can be."""
    try:
        distinct, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        codes, distinct = pd.factorize(labels)
    return codes, distinct


def cross(y: Array, groups: Any) -> tuple[IntArray, list[tuple[Any, ...]]]:
    """Each row's group, or -1 if an attribute is missing, and each group's class and attributes."""
    attributes = _attributes(groups, len(y))
    known = attributes.notna().all(axis=1).to_numpy()
    if not known.any():
        raise InvalidData(
            "No row has a group label: groups is None or NaN in every row. Label some rows of "
            "each class and attribute."
        )
    columns = [y, *(column.to_numpy() for _, column in attributes.items())]
    codes, values = zip(*(encode(column[known]) for column in columns), strict=True)
    cells, within = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    if len(cells) > max(_FEW_GROUPS, known.sum() / 2) and len(cells) > len(values[0]):
        raise InvalidData(
            f"groups makes {len(cells):,} groups of {known.sum():,} rows, each too small to score. "
            "An attribute must be a category: cut a measurement into bins."
        )
    check_group_count(len(cells))
    ids = np.full(len(y), -1)
    ids[known] = within.reshape(-1)
    parts = [distinct[own].tolist() for distinct, own in zip(values, cells.T, strict=True)]
    return ids, list(zip(*parts, strict=True))


def attributes_of(names: list[tuple[Any, ...]]) -> IntArray:
    """Of each group that `cross` names, numbered in the attributes' order."""
    columns = [encode(np.array(own, object))[0] for own in zip(*names, strict=True)]
    cells = np.column_stack([np.zeros_like(columns[0]), *columns[1:]])
    return np.unique(cells, axis=0, return_inverse=True)[1].reshape(-1)


def _attributes(groups: Any, n_rows: int) -> pd.DataFrame:
    if groups is None:
        return pd.DataFrame(index=range(n_rows))
    groups = without_torch(groups)
    try:
        attributes = pd.DataFrame(list(groups) if isinstance(groups, tuple) else groups)
    except (ValueError, TypeError):
        raise InvalidData(
            "Give groups as one attribute a row, or as rows × attributes. Mark a row without a "
            "group with None in each of its attributes."
        ) from None
    _check_length("groups", len(attributes), n_rows)
    texts = {
        value
        for _, column in attributes.items()
        for value in column.unique()
        if isinstance(value, str)
    }
    for text in texts & {"nan", "<NA>"}:
        raise InvalidData(
            f"groups holds the text '{text}', which is what a missing value becomes among texts. "
            "Mark rows without a group with None, as in np.where(known, place, None)."
        )
    if "None" in texts:
        warnings.warn(
            "The text 'None' in groups counts as a value, not as a missing one.", stacklevel=4
        )
    return attributes


def _check_length(name: str, length: int, n_rows: int | None) -> None:
    if n_rows is not None and length != n_rows:
        raise InvalidData(
            f"{name} has length {length:,}, but there are {n_rows:,} rows. Give one entry a row."
        )
