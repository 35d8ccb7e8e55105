"""Warnings about data that runs, but whose scores would mislead."""

from collections.abc import Mapping, Sequence

import numpy as np

from bench.data.groups import TINY_GROUP
from bench.support.arrays import Array, BoolArray, IntArray
from bench.support.coded import SPARSE_GROUPS, Coded

_LEAKED_SHARE, _COPIED_SHARE = 0.05, 0.01
_ROWS_SAMPLED = 2000
_BEYOND_CHANCE = 5
_MOST_NAMED = 16


def absent_classes(where: str, y: IntArray, names: Sequence[str]) -> list[str]:
    counts = np.bincount(y, minlength=len(names))
    absent = [f"'{name}'" for name, count in zip(names, counts, strict=True) if not count]
    if not absent:
        return []
    return [
        f"No row of {where} has class {_some(absent)}, so a model fitted there cannot learn it."
    ]


def sparse_groups(split: str, groups: BoolArray, names: Sequence[str]) -> list[str]:
    """A warning that names the empty groups, and one that names the tiny ones."""
    return sparse_sizes(split, dict(zip(names, groups.sum(axis=0), strict=True)))


def sparse_sizes(split: str, sizes: Mapping[str, int]) -> list[str]:
    empty = {name: None for name, size in sizes.items() if size == 0}
    tiny = {name: int(size) for name, size in sizes.items() if 0 < size < TINY_GROUP}
    kinds: dict[str, Mapping[str, int | None]] = {
        f"Empty in {split}, so left out there": empty,
        f"Tiny in {split} (under {TINY_GROUP} rows), so accuracy there is noisy": tiny,
    }
    warnings: list[str] = []
    for heading, found in kinds.items():
        listed = [f"'{name}'" + f" ({size})" * bool(size) for name, size in found.items()]
        shown = dict(list(found.items())[:_MOST_NAMED])
        facts = {"heading": heading, "groups": shown, "more": len(shown) < len(found)}
        warnings += [Coded(f"{heading}: {_some(listed)}.", SPARSE_GROUPS, **facts)] * bool(found)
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
    found = {name: np.isin(own, _row_hashes(rows)) for name, rows in others.items()}
    found = {name: mask for name, mask in found.items() if mask.mean() >= _LEAKED_SHARE}
    if not found:
        return []
    # Rows of a few categories repeat by chance. Test's own repeats show how often, unless the
    # split was drawn from a table with copies: then only its columns do.
    own_repeats = 2 * (len(own) - len(np.unique(own)) + 0.1) / len(own) ** 2
    chance_a_row = min(own_repeats, _chance_of_equal_rows(test))
    return [
        _also_in(name, mask)
        for name, mask in found.items()
        if mask.mean() >= _BEYOND_CHANCE * chance_a_row * len(others[name])
    ]


def repeated_content(found: Mapping[str, BoolArray]) -> list[str]:
    """For texts and images, which chance does not repeat. `found` marks test rows, by split."""
    return [_also_in(name, mask) for name, mask in found.items() if mask.mean() >= _COPIED_SHARE]


def _also_in(split: str, found: BoolArray) -> str:
    return (
        f"{found.sum():,} of the {len(found):,} test rows are also in {split}, "
        "so scores may be too high."
    )


def _chance_of_equal_rows(rows: Array) -> float:
    """If the columns were independent. An indicator counts half: a category has several."""
    sample, chance = rows[:: len(rows) // _ROWS_SAMPLED + 1].reshape(-1, rows[0].size), 1.0
    for column in sample.T:
        shares = np.unique(column, return_counts=True)[1] / len(sample)
        chance *= float(shares @ shares) ** (0.5 if len(shares) == 2 else 1)
    return chance


def mixed_classes(groups: BoolArray, y: IntArray) -> bool:
    """Whether some group holds rows of several classes."""
    present = [groups[y == label].any(axis=0) for label in np.unique(y)]
    return bool(np.sum(present, axis=0).max() > 1)


def _some(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _row_hashes(rows: Array) -> IntArray:
    return np.array([hash(row.astype(np.float32, copy=False).tobytes()) for row in rows])
