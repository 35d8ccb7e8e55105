"""Each row's split: from a column, or drawn so that every group is in every part."""

from collections.abc import Sequence

import numpy as np

from bench.data.groups import ranks_within
from bench.errors import BenchError
from bench.sources.tables.file import Column
from bench.sources.tables.values import category_key
from bench.support.arrays import IntArray, stream

SPLITS = ("train", "val", "test")
TRAIN, VAL, TEST = range(3)

_WORDS = {
    **dict.fromkeys(("train", "training"), TRAIN),
    **dict.fromkeys(("val", "valid", "validation", "dev"), VAL),
    **dict.fromkeys(("test", "testing"), TEST),
}
_CODES = _WORDS | {"0": TRAIN, "1": VAL, "2": TEST}
_EVALUATION_SHARE = 0.2  # for val, and again for test
_SMALLEST_GROUP = 4  # a row each for train, target, val and test


def names_splits(column: Column) -> bool:
    words = all(category_key(cell) in _WORDS for cell in column.cells)
    return words and len(set(column.cells)) > 1


def read_splits(column: Column) -> IntArray:
    code_of = {cell: _CODES.get(category_key(cell), -1) for cell in set(column.cells)}
    parts = np.array([code_of[cell] for cell in column.cells])
    if (parts < 0).any():
        raise BenchError(
            f"{column.describe(int(parts.argmin()))}, which is no split. Write train, val or test "
            "(or 0, 1 or 2), or delete the row."
        )
    for code, name in enumerate(SPLITS):
        if code not in parts:
            raise BenchError(
                f"Column '{column.name}' puts no row in {name} (code {code}). Mark some, or draw "
                "a new split with data.split=none."
            )
    return parts


def draw_splits(
    groups: IntArray, names: Sequence[str], lines: Sequence[int], seed: int
) -> IntArray:
    """60% train, 20% val and 20% test of each group. Rows in no group (-1) are for training."""
    sizes = np.bincount(groups[groups >= 0], minlength=len(names))
    small = np.flatnonzero((sizes > 0) & (sizes < _SMALLEST_GROUP))
    if len(small):
        others = f" So are {len(small) - 1} other group(s)." if len(small) > 1 else ""
        raise BenchError(
            f"Group '{names[small[0]]}' has {sizes[small[0]]} row(s), first on line "
            f"{lines[int(np.argmax(groups == small[0]))]}, and is too small to split: train, "
            f"target, val and test need one each.{others} Correct or add rows, merge rare values, "
            "or give a split column with data.split."
        )
    share = np.rint(_EVALUATION_SHARE * sizes)
    n_test, n_val = np.maximum(share, 1)[groups], np.maximum(share, 2)[groups]
    rank = ranks_within(groups, stream(seed, "table split"))
    return np.select([groups < 0, rank < n_test, rank < n_test + n_val], [TRAIN, TEST, VAL], TRAIN)
