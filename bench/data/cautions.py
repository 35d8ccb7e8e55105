"""Warnings about data that runs, but whose scores would mislead."""

from collections.abc import Mapping, Sequence

import numpy as np

from bench.data.groups import TINY_GROUP
from bench.support.arrays import Array, BoolArray, IntArray

_LEAKED_SHARE = 0.05
_BEYOND_CHANCE = 5


def absent_classes(where: str, y: IntArray, names: Sequence[str]) -> list[str]:
    counts = np.bincount(y, minlength=len(names))
    absent = [f"'{name}'" for name, count in zip(names, counts, strict=True) if not count]
    if not absent:
        return []
    return [f"No row of {where} has class {_some(absent)}, so fits on it cannot learn that."]


def sparse_groups(split: str, groups: BoolArray, names: Sequence[str]) -> list[str]:
    """A warning that names the empty groups, and one that names the tiny ones."""
    sizes = dict(zip(names, groups.sum(axis=0), strict=True))
    empty = [f"'{name}'" for name, size in sizes.items() if size == 0]
    tiny = [f"'{name}' ({size})" for name, size in sizes.items() if 0 < size < TINY_GROUP]
    warnings = []
    if empty:
        warnings.append(f"Empty in {split}, so left out there: {_some(empty)}.")
    if tiny:
        warnings.append(
            f"Tiny in {split} (under {TINY_GROUP} rows), so accuracy there is noisy: {_some(tiny)}."
        )
    return warnings


def thin_training_groups(groups: BoolArray, names: Sequence[str]) -> list[str]:
    sizes = zip(names, groups.sum(axis=0), strict=True)
    thin = [f"'{name}' ({size})" for name, size in sizes if size < TINY_GROUP]
    if not thin:
        return []
    return [f"Under {TINY_GROUP} training rows, too few to balance on: {_some(thin)}."]


def repeated_rows(test: Array, others: Mapping[str, Array]) -> list[str]:
    """Names each split that holds more of the test rows than chance explains."""
    own = _row_hashes(test)
    # Rows of a few categories repeat by chance. Test's own repeats show how often.
    chance_a_row = 2 * (len(own) - len(np.unique(own)) + 0.1) / len(own) ** 2
    warnings = []
    for name, rows in others.items():
        found = np.isin(own, _row_hashes(rows))
        if found.mean() >= max(_LEAKED_SHARE, _BEYOND_CHANCE * chance_a_row * len(rows)):
            warnings.append(
                f"{found.sum():,} of the {len(own):,} test rows are also in {name}, "
                "so scores may be too high."
            )
    return warnings


def _some(names: Sequence[str], most: int = 16) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _row_hashes(rows: Array) -> IntArray:
    return np.array([hash(row.astype(np.float32, copy=False).tobytes()) for row in rows])
