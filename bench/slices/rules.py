"""Slices of a table, as rules of up to three conditions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bench.slices.search import FEWEST_ROWS, MOST_SLICES, Errors, Slice, strength
from bench.support.arrays import BoolArray, FloatArray, IntArray

MOST_CONDITIONS = 3
_BANDS, _MOST_CATEGORIES, _BEAM = 20, 100, 8
# Noise lets any condition add a little, so each must explain this many variances.
_PRICE = 8


@dataclass(frozen=True, eq=False)
class _Column:
    """Its rows in bins, and the sets of bins that a condition can name."""

    bins: IntArray
    conditions: list[str]
    holds: BoolArray  # conditions × bins


@dataclass(frozen=True, eq=False)
class _Rule:
    conditions: tuple[tuple[_Column, int], ...]
    rows: IntArray  # of the finding half
    strength: float


def rules(table: pd.DataFrame, errors: Errors, class_names: list[str]) -> Iterator[Slice]:
    """Each is the strongest among the rows that the earlier ones leave."""
    columns = [_binned(str(name), values) for name, values in table.items()]
    names = [f"class = {name}" for name in class_names]
    columns.append(_Column(errors.y, names, np.eye(len(names), dtype=bool)))
    columns = [own for own in columns if own.conditions]
    left = np.ones(len(table), bool)
    for _ in range(MOST_SLICES):
        if not (
            rule := _strongest(columns, errors.excess(left), np.flatnonzero(left & errors.finding))
        ):
            return
        conditions = sorted(rule.conditions, key=lambda own: columns.index(own[0]))
        members = np.all([own.holds[index][own.bins] for own, index in conditions], axis=0)
        text = " and ".join(own.conditions[index] for own, index in conditions)
        yield Slice(text, members, rule.strength, left)
        left = left & ~members


def _strongest(columns: list[_Column], excess: FloatArray, rows: IntArray) -> _Rule | None:
    """By a beam search."""
    if not excess.any():
        return None
    beam, found, price = [_Rule((), rows, 0)], [], _PRICE * np.mean(excess[rows] ** 2)
    for _ in range(MOST_CONDITIONS):
        steps = []
        for rule in beam:
            own = excess[rule.rows]
            for column in columns:
                bins, width = column.bins[rule.rows], column.holds.shape[1]
                sums, sizes = (column.holds @ np.bincount(bins, w, width) for w in (own, None))
                scores = strength(sums, sizes, len(rows))
                if scores[best := int(scores.argmax())] > rule.strength + 1e-9:
                    steps.append((scores[best], rule, column, best))
        distinct = {frozenset([*r.conditions, (c, i)]): (s, r, c, i) for s, r, c, i in steps}
        beam = [
            _Rule((*r.conditions, (c, i)), r.rows[c.holds[i][c.bins[r.rows]]], score)
            for score, r, c, i in sorted(distinct.values(), key=lambda step: -step[0])[:_BEAM]
        ]
        found += beam
    worth = {rule: rule.strength**2 - price * len(rule.conditions) for rule in found}
    return max((rule for rule in found if worth[rule] > 0), key=worth.__getitem__, default=None)


def _binned(name: str, values: pd.Series) -> _Column:
    """The last bin has the missing values."""
    known, types = values.notna().to_numpy(), pd.api.types
    ordered = types.is_numeric_dtype(values) or types.is_datetime64_any_dtype(values)
    bins = np.zeros(len(values), np.int64)
    if ordered and values.nunique() > 2:
        shares = np.arange(1, _BANDS) / _BANDS
        few = values.nunique() <= _BANDS
        cuts = values[known] if few else values[known].quantile(shares, interpolation="lower")
        cuts = cuts[cuts < values.max()].drop_duplicates().sort_values()
        bins[known], width = cuts.searchsorted(values[known]), len(cuts) + 2
        edges = [None, *map(_spelled, cuts), None]
        spans = [(i, j) for j in range(len(edges)) for i in range(j) if edges[i] or edges[j]]
        conditions = [_band(name, edges[i], edges[j]) for i, j in spans]
        holds = [(i <= np.arange(width)) & (np.arange(width) < j) for i, j in spans]
    else:
        words = values[known].map(_spelled).astype(str)
        counts = words.value_counts().head(_MOST_CATEGORIES)
        common = counts.index[counts >= 2 * FEWEST_ROWS]
        bins[known], width = common.get_indexer(words) + 1, len(common) + 2  # 0 has the rare ones
        conditions = [f"{name} = {word}" for word in common]
        holds = list(np.eye(width, dtype=bool)[1:-1])
    bins[~known] = width - 1
    if not known.all():
        conditions.append(f"{name} is missing")
        holds.append(np.arange(width) == width - 1)
    return _Column(bins, conditions, np.array(holds, bool).reshape(-1, width))


def _band(name: str, low: str | None, high: str | None) -> str:
    if high is None:
        return f"{name} > {low}"
    return f"{name} ≤ {high}" if low is None else f"{low} < {name} ≤ {high}"


def _spelled(value: Any) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")
