"""Classes and attributes of any type, and the groups that crossing them gives."""

import warnings
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from bench.api.arguments import without_torch
from bench.data.cautions import sparse_sizes
from bench.data.groups import check_group_count
from bench.errors import InvalidData
from bench.sources.tables.values import category_key
from bench.support.arrays import Array, IntArray

_FEW_GROUPS = 40
SPLITTER_ADVICE = (
    "Groups that are meant for a splitter such as GroupKFold reach this estimator too, as its "
    "attribute. Pass the attribute under another name, after set_fit_request(groups='a') and "
    "set_score_request(groups='a')."
)


def check_aligned(**given: Any) -> None:
    """Rows pair up by position. Other labels altogether may be a reset index, so they only warn."""
    indexes = {k: v.index for k, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)}
    for (first, ours), (second, theirs) in combinations(indexes.items(), 2):
        if len(ours) != len(theirs) or ours.equals(theirs):
            continue
        problem = (
            f"{first} and {second} have different indexes, and rows pair up by position. Put them "
            "in one order, or pass .to_numpy() if they are."
        )
        if set(ours) == set(theirs):
            raise InvalidData(problem)
        warnings.warn(problem, stacklevel=3)


def group_cautions(where: str, ids: IntArray, names: list[tuple[Any, ...]]) -> list[str]:
    """Of the groups that `cross` gave, and of those that a class and an attribute could make."""
    sizes = dict(zip(names, np.bincount(ids[ids >= 0]).tolist(), strict=True))
    classes, attributes = dict.fromkeys(n[:1] for n in names), dict.fromkeys(n[1:] for n in names)
    are_group_ids = len(classes) < len(attributes) == len(names)  # each is of one class
    if not are_group_ids:
        sizes = {c + a: sizes.get(c + a, 0) for c, a in product(classes, attributes)}
    cautions = sparse_sizes(where, {", ".join(map(str, name)): n for name, n in sizes.items()})
    advice = " If an attribute is a measurement, cut it into bins." * (len(names) > _FEW_GROUPS)
    return [caution + advice for caution in cautions]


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
            f"An attribute must be a category: cut a measurement into bins. {SPLITTER_ADVICE}"
        )
    check_group_count(len(cells))
    ids = np.full(len(y), -1)
    ids[known] = within.reshape(-1)
    parts = [distinct[own].tolist() for distinct, own in zip(values, cells.T, strict=True)]
    return ids, list(zip(*parts, strict=True))


def values_of(groups: Any) -> frozenset[tuple[Any, ...]]:
    """The combinations of attributes that occur."""
    with warnings.catch_warnings():  # `cross` gives them
        warnings.simplefilter("ignore")
        return frozenset(_attributes(groups, None).dropna().itertuples(index=False, name=None))


def attributes_of(names: list[tuple[Any, ...]]) -> IntArray:
    """Of each group that `cross` names, numbered in the attributes' order."""
    columns = [encode(np.array(own, object))[0] for own in zip(*names, strict=True)]
    cells = np.column_stack([np.zeros_like(columns[0]), *columns[1:]])
    return np.unique(cells, axis=0, return_inverse=True)[1].reshape(-1)


def _attributes(groups: Any, n_rows: int | None) -> pd.DataFrame:
    if groups is None:
        return pd.DataFrame(index=range(n_rows or 0))
    groups = without_torch(groups)
    if isinstance(groups, pd.Series) and len(groups) and isinstance(groups.iloc[0], tuple):
        groups = [own if isinstance(own, tuple) else (own,) for own in groups]
    try:
        attributes = pd.DataFrame(list(groups) if isinstance(groups, tuple) else groups)
    except (ValueError, TypeError):
        raise InvalidData(
            "Give groups as one attribute a row, or as rows × attributes. Mark a row without a "
            "group with None in each of its attributes."
        ) from None
    _check_length("groups", len(attributes), n_rows)
    values = {value for _, column in attributes.items() for value in column.unique().tolist()}
    texts = {value for value in values if isinstance(value, str)}
    others = values - texts
    codes = -1 in others and all(pd.isna(own) or own == -1 or _is_code(own) for own in others)
    for doubtful in ["the text 'None'"] * ("None" in texts) + ["-1"] * codes:
        warnings.warn(
            f"In groups, {doubtful} counts as a value, not as a missing one. Mark a row without a "
            "group with None or NaN.",
            stacklevel=4,
        )
    unknown = [text for text in texts if not category_key(text)]  # blank, NA and the like
    return attributes.astype(object).mask(attributes.isin(unknown)) if unknown else attributes


def _is_code(value: Any) -> bool:
    return isinstance(value, int | float) and value >= 0


def _check_length(name: str, length: int, n_rows: int | None) -> None:
    if n_rows is not None and length != n_rows:
        raise InvalidData(
            f"{name} has length {length:,}, but there are {n_rows:,} rows. Give one entry a row."
        )
