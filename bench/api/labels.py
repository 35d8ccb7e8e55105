"""Classes and attributes of any type, and the groups that crossing them gives."""

from typing import Any

import numpy as np
import pandas as pd

from bench.api.arguments import without_torch
from bench.data.groups import check_group_count
from bench.errors import InvalidData
from bench.support.arrays import Array, IntArray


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
    check_group_count(len(cells))
    ids = np.full(len(y), -1)
    ids[known] = within.reshape(-1)
    parts = [distinct[own].tolist() for distinct, own in zip(values, cells.T, strict=True)]
    return ids, list(zip(*parts, strict=True))


def _attributes(groups: Any, n_rows: int) -> pd.DataFrame:
    if groups is None:
        return pd.DataFrame(index=range(n_rows))
    groups = without_torch(groups)
    if isinstance(groups, np.ndarray) and groups.dtype.kind == "U" and (groups == "nan").any():
        raise InvalidData(
            "groups holds the text 'nan', which is what numpy makes of NaN among texts. Mark "
            "rows without a group with None, as in np.where(known, place, None)."
        )
    try:
        attributes = pd.DataFrame(list(groups) if isinstance(groups, tuple) else groups)
    except (ValueError, TypeError):
        raise InvalidData(
            "Give groups as one attribute a row, or as rows × attributes. Mark a row without a "
            "group with None in each of its attributes."
        ) from None
    _check_length("groups", len(attributes), n_rows)
    return attributes


def _check_length(name: str, length: int, n_rows: int | None) -> None:
    if n_rows is not None and length != n_rows:
        raise InvalidData(
            f"{name} has length {length:,}, but there are {n_rows:,} rows. Give one entry a row."
        )
