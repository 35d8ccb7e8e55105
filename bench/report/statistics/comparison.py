"""Differences in a metric between methods, with intervals and corrected verdicts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations, product
from statistics import fmean

import numpy as np

from bench.errors import BenchError
from bench.report.entries import Entry
from bench.report.formulas import Predictions
from bench.report.layout import Column, Layout, Row, can_average
from bench.report.metrics import WORST_GROUP, Metric, measure
from bench.report.statistics.across import Across, holm
from bench.report.statistics.interval import (
    Difference,
    metric_difference,
    over_splits,
    worst_group_difference,
)
from bench.report.wording import caveats, count
from bench.support import progress

LEVEL = 0.95
_MOST_PAIRS, _MOST_TERMS = 1000, 500
_MOST_SEEDS = 50  # that anyone would be told to run


class TooLarge(BenchError):
    """More than intervals can be made for."""


@dataclass(frozen=True)
class Pair:
    column: Column
    first: Row
    second: Row
    metric: Metric

    @property
    def entries(self) -> tuple[Entry, Entry]:
        return self.first.entries[self.column], self.second.entries[self.column]

    @property
    def held(self) -> list[tuple[Row, Entry]]:
        return list(zip((self.first, self.second), self.entries, strict=True))

    @property
    def seeds(self) -> list[int]:
        return shared_seeds(*self.entries, self.metric)

    def notes(self, entry: Entry) -> list[str]:
        return caveats(entry) + measure(entry, self.metric).notes


@dataclass(frozen=True)
class Comparison(Pair):
    difference: Difference
    p: float  # after Holm's correction within its dataset
    seeds_to_decide: int | None

    @property
    def means(self) -> list[float]:
        """Over the seeds that both have."""
        return [
            fmean(measure(entry, self.metric).by_seed[seed] for seed in self.seeds)
            for entry in self.entries
        ]

    @property
    def higher(self) -> Row | None:
        if self.p >= 1 - self.difference.level:
            return None
        return self.first if self.difference.low > 0 else self.second

    @property
    def better(self) -> Row | None:
        if self.higher and self.metric.lower_is_better:
            return self.second if self.higher is self.first else self.first
        return self.higher


def find_pairs(layout: Layout, first: str | None, second: str | None, metric: Metric) -> list[Pair]:
    """Within each column: all pairs, or those with these methods as A and as B."""
    pairs = []
    for column in layout.columns:
        rows = [row for row, entry in layout.within(column) if measure(entry, metric).by_seed]
        own = [row for row in rows if first in (None, row.method, row.title)]
        if first == second:
            pairs += [Pair(column, *both, metric) for both in combinations(own, 2)]
        else:
            own = [row for row in own if row.title != second and (first or row.method != second)]
            others = [
                row for row in rows if row not in own and second in (None, row.method, row.title)
            ]
            pairs += [Pair(column, *both, metric) for both in product(own, others)]
    paired = [pair for pair in pairs if pair.seeds]
    if len(paired) < len(pairs):
        progress.warn(f"Left out {count(len(pairs) - len(paired), 'pair')} with no seed in common.")
    return paired


def compare_pairs(pairs: Sequence[Pair], metric: Metric, level: float) -> list[Comparison]:
    if len(pairs) > _MOST_PAIRS:
        raise TooLarge(
            f"That makes {len(pairs):,} pairs, and the limit is {_MOST_PAIRS:,}. Name two methods, "
            "or narrow the runs with --datasets or --where."
        )
    found = dict(zip(pairs, differences([p.entries for p in pairs], level, metric), strict=True))
    compared = []
    for column in dict.fromkeys(pair.column for pair in pairs):
        own = {pair: found[pair].p for pair in pairs if pair.column is column}
        adjusted = holm(list(own.values()))
        undecided = sum(p >= 1 - level for p in adjusted)
        for pair, p in zip(own, adjusted, strict=True):
            needed = None
            if p >= 1 - level:
                needed = found[pair].seeds_for((1 - level) / undecided, _MOST_SEEDS)
            compared.append(
                Comparison(**vars(pair), difference=found[pair], p=p, seeds_to_decide=needed)
            )
    return compared


def across_datasets(
    comparisons: Sequence[Comparison], level: float
) -> dict[tuple[Row, Row], Across]:
    """For pairs that meet on several different datasets, with Holm's correction among them."""
    met = defaultdict(list)
    for pair in comparisons:
        met[pair.first, pair.second].append(pair)
    found = {
        rows: Across.of([pair.difference.estimate for pair in own], level, own[0].metric.sign)
        for rows, own in met.items()
        if can_average([pair.column for pair in own])
    }
    adjusted = holm([own.p for own in found.values()])
    return {rows: replace(found[rows], p=p) for rows, p in zip(found, adjusted, strict=True)}


def shared_seeds(first: Entry, second: Entry, metric: Metric = WORST_GROUP) -> list[int]:
    return sorted(measure(first, metric).by_seed.keys() & measure(second, metric).by_seed.keys())


def differences(
    pairs: Sequence[tuple[Entry, Entry]], level: float, metric: Metric = WORST_GROUP
) -> list[Difference]:
    read = lru_cache(maxsize=256)(lambda entry, seed: Predictions.of(entry.results[seed]))
    found = []
    with progress.track("Comparing", len(pairs)) as advance:
        for pair in pairs:
            runs = [[read(entry, seed) for seed in shared_seeds(*pair, metric)] for entry in pair]
            splits = [pair[0].results[s].content.get("split") for s in shared_seeds(*pair, metric)]
            if len({own and own["test_rows"] for own in splits}) == 1:
                found.append(_difference(runs, metric, level))
            else:
                each = [_difference([[a], [b]], metric, level) for a, b in zip(*runs, strict=True)]
                found.append(over_splits(each, fmean(own["test_share"] for own in splits if own)))
            advance()
    return found


def _difference(runs: Sequence[Sequence[Predictions]], metric: Metric, level: float) -> Difference:
    """`runs` are the two methods', seed by seed."""
    y, groups = runs[0][0].y, runs[0][0].groups
    if not all(np.array_equal(run.y, y) for own in runs for run in own):
        raise BenchError("These runs were scored on different test rows. Run them again.")
    ours, theirs = ([run.predicted.tobytes() for run in own] for own in runs)
    if ours > theirs:  # the random draws, and so a close verdict, must not depend on which is A
        other_way = _difference(runs[::-1], metric, level)
        return replace(other_way, estimate=0 - other_way.estimate, bias=-other_way.bias)
    if metric is WORST_GROUP:
        first, second = (np.stack([run.predicted == y for run in own]) for own in runs)
        return worst_group_difference(first, second, groups, level)
    sample = metric.formula(runs[0][0])
    if (terms := max(sample.values.size, sample.combine(sample.values).size)) > _MOST_TERMS:
        raise TooLarge(
            f"With so many classes or groups, {metric.title} has {terms:,} terms, and an interval "
            f"takes at most {_MOST_TERMS}. See: python -m bench table --metric {metric.name}"
        )
    ratios = [[metric.formula(run) for run in own] for own in runs]
    return metric_difference(ratios[0], ratios[1], level)
