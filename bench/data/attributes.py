"""Rows' attributes: the dataset's own, or else the one guess that is made from group ids."""

from typing import NamedTuple

import numpy as np

from bench.support.arrays import Array, BoolArray, IntArray


class RowAttributes(NamedTuple):
    values: IntArray  # one a row, from 0
    matched: bool  # False if the classes have unequally many groups, so that ranks are a guess


def attributes_of(y: IntArray, ids: IntArray, n_classes: int, n_groups: int) -> RowAttributes:
    """A group's attribute is its rank by id within its class.

    Ids that number a whole class × attribute grid keep their rank where a cell has no rows, and
    ids that several classes share are attributes already.
    """
    per_class, remainder = divmod(n_groups, n_classes)
    if per_class and not remainder and np.array_equal(ids // per_class, y):
        return RowAttributes(ids % per_class, True)
    pairs, pair = np.unique(np.column_stack([y, ids]), axis=0, return_inverse=True)
    distinct, shared = np.unique(ids, return_inverse=True)
    if len(distinct) < len(pairs):
        return RowAttributes(shared, True)
    ranks = np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0])
    counts = np.unique(pairs[:, 0], return_counts=True)[1]
    return RowAttributes(ranks[pair.reshape(-1)], bool((counts == counts[0]).all()))


def attribute_members(y: IntArray, groups: BoolArray, n_classes: int) -> BoolArray | None:
    """Rows × guessed attributes, which overlap where the groups do. None if they are unmatched."""
    classes, ids = np.nonzero([groups[y == label].any(axis=0) for label in range(n_classes)])
    if not len(ids):
        return None
    values, matched = attributes_of(classes, ids, n_classes, groups.shape[1])
    sets = [groups[:, ids[values == value]].any(axis=1) for value in range(values.max() + 1)]
    return np.column_stack(sets) if matched else None


def determines(first: Array, second: Array) -> bool:
    """Whether rows that agree in the first agree in the second."""
    return len(np.unique(np.column_stack([first, second]), axis=0)) == len(np.unique(first, axis=0))


def same_division(first: Array, second: Array) -> bool:
    return determines(first, second) and determines(second, first)
