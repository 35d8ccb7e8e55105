"""Each row's split: from a column, or drawn so that every group is in every part."""

from collections.abc import Sequence

import numpy as np

from bench.data.groups import are_few, by_unit, ranks_within
from bench.errors import BenchError
from bench.sources.formats.sheet import Column, Warn, listing
from bench.sources.tables.values import category_key
from bench.support.arrays import IntArray, stream

SPLITS = ("train", "val", "test")
TRAIN, VAL, TEST = range(3)

WORDS = {
    **dict.fromkeys(("train", "training"), TRAIN),
    **dict.fromkeys(("val", "valid", "validation", "dev"), VAL),
    **dict.fromkeys(("test", "testing"), TEST),
}
SMALLEST_GROUP = 4  # a row each for train, target, val and test
_CODES = WORDS | {"0": TRAIN, "1": VAL, "2": TEST}
_EVALUATION_SHARE = 0.2  # for val, and again for test


def names_splits(column: Column) -> bool:
    words = all(category_key(cell) in WORDS for cell in column.cells)
    return words and len(set(column.cells)) > 1


def split_codes(column: Column, values: Sequence[str] | None) -> IntArray:
    """Places in SPLITS, or -1. `values` are what the column calls train, maybe val, and test."""
    codes = _CODES
    if values is not None:
        parts = (TRAIN, VAL, TEST) if len(values) == len(SPLITS) else (TRAIN, TEST)
        codes = dict(zip(map(category_key, values), parts, strict=True))
        present = set(map(category_key, set(column.cells)))
        if len(codes.keys() & present) < len(values):
            raise BenchError(
                f"data.split_values must name different values of column '{column.name}', which "
                f"holds {listing(sorted(present))}."
            )
    code_of = {cell: codes.get(category_key(cell), -1) for cell in set(column.cells)}
    return np.array([code_of[cell] for cell in column.cells])


def read_splits(column: Column, values: Sequence[str] | None, warn: Warn) -> IntArray:
    """With train and only one other part, that one is test, and val is left to `draw_val`."""
    parts = split_codes(column, values)
    name_them = "data.split_values=TRAIN,VAL,TEST or TRAIN,TEST"
    if (parts < 0).any():
        raise BenchError(
            f"{column.describe(int(parts.argmin()))}, which is no split. Write train, val or test "
            f"(or 0, 1 or 2), or name the values with {name_them}, which leaves out other rows."
        )
    if TRAIN not in parts or (parts == TRAIN).all():
        raise BenchError(
            f"Column '{column.name}' puts {'every' if TRAIN in parts else 'no'} row in train. "
            "Mark rows for train and for test, or draw a new split with data.split=none."
        )
    if TEST in parts:
        return parts
    if category_key(column.cells[int(parts.argmax())]) not in WORDS:
        raise BenchError(
            f"Column '{column.name}' holds only 0 and 1, and either may mean train. Set "
            "data.split_values=0,1 if 0 is train and 1 is test, or data.split_values=1,0."
        )
    warn("No row is in test, so the validation rows are the test set.")
    return np.where(parts == VAL, TEST, TRAIN)


def draw_splits(groups: IntArray, seed: int, units: IntArray | None = None) -> IntArray:
    """60% train, 20% val and 20% test of each group. Rows in no group (-1) are for training.

    If few rows have a group, val and test share them, and val also gets 20% of the others.
    """
    return _draw(groups, seed, units, with_test=True)


def draw_val(groups: IntArray, seed: int, units: IntArray | None = None) -> IntArray:
    """Divides training rows into train and 20% val."""
    return _draw(groups, seed, units, with_test=False)


def _draw(groups: IntArray, seed: int, units: IntArray | None, with_test: bool) -> IntArray:
    def draw(own: IntArray) -> IntArray:
        sizes = np.bincount(own + 1)[own + 1]
        share = np.rint(_EVALUATION_SHARE * sizes)
        n_test, n_val = np.maximum(share, 1) * with_test, np.maximum(share, 2)
        rank = ranks_within(own, stream(seed, "table split"))
        kept = (own < 0) | (sizes < SMALLEST_GROUP)
        return np.select([kept, rank < n_test, rank < n_test + n_val], [TRAIN, TEST, VAL], TRAIN)

    unlabelled = groups.max() + 1

    def draw_sparing_labels(own: IntArray) -> IntArray:
        sizes, rank = np.bincount(own)[own], ranks_within(own, stream(seed, "table split"))
        in_val = (own != unlabelled) | (rank < _EVALUATION_SHARE * sizes)
        in_test = (own != unlabelled) & (rank < with_test * sizes // 2)
        return np.select([in_test, in_val], [TEST, VAL], TRAIN)

    if are_few((groups >= 0).sum() / (1 + with_test), len(groups)):
        parts = by_unit(draw_sparing_labels, np.where(groups < 0, unlabelled, groups), units)
    else:
        parts = by_unit(draw, groups, units)
    if VAL not in parts:
        what = "rows" if units is None else "values of data.unit"
        raise BenchError(
            f"No group has {SMALLEST_GROUP} {what} to draw a split from. Group by fewer columns, "
            "or give a split column with train, val and test."
        )
    return parts
