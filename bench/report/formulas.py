"""Each metric as ratios of sums over the test rows, which give both its value and its noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Self

import numpy as np

from bench.errors import BenchError
from bench.store.migrations.records import named_attributes
from bench.store.results import PREDICTIONS, Result
from bench.support.arrays import Array, BoolArray, FloatArray, IntArray
from bench.support.files import DamagedFile

_BINS = 10


class Lacking(Exception):
    """Why a run's files do not give a metric."""


@dataclass(frozen=True, eq=False)
class Predictions:
    """One run on the test rows."""

    predicted: IntArray
    y: IntArray
    groups: BoolArray
    n_classes: int
    mean_weights: Sequence[float] | None = None
    log_odds: FloatArray | None = None  # of each class; of two classes, of the second alone
    attributes: BoolArray | None = None  # rows × attributes, where the data gave them

    @classmethod
    def of(cls, result: Result) -> Self:
        path, content = result.folder / PREDICTIONS, result.content
        try:
            arrays = result.predictions()
            labels = arrays["test"], arrays["test_y"], arrays["test_g"]
        except (FileNotFoundError, KeyError, DamagedFile):
            raise BenchError(
                f"{path} is missing or damaged. Delete its folder, and repeat the run's command."
            ) from None
        odds, attributes = arrays.get("test_log_odds"), arrays.get("test_a")
        if attributes is None:
            attributes = named_attributes(labels[2], content["group_names"])
        return cls(*labels, len(content["class_names"]), content["mean_weights"], odds, attributes)

    @cached_property
    def classes(self) -> IntArray:
        """Those with test rows. No other counts."""
        return np.unique(self.y)

    @cached_property
    def members(self) -> BoolArray:
        return self.y[:, None] == self.classes


@dataclass(frozen=True, eq=False)
class Ratios:
    """A metric is `sign` times a sum of minima, each over linear combinations of the ratios."""

    numerators: Array  # rows × ratios
    denominators: Array
    combine: Callable[[FloatArray], FloatArray]  # ratios × ... to minima × candidates × ...
    sign: int = 1

    @cached_property
    def sizes(self) -> FloatArray:
        return self.denominators.sum(axis=0, dtype=np.float64)

    @cached_property
    def values(self) -> FloatArray:
        return self.numerators.sum(axis=0, dtype=np.float64) / self.sizes

    def metric(self) -> float:
        return self.sign * float(self.combine(self.values).min(axis=1).sum()) + 0.0  # never -0

    def influences(self, rows: slice) -> FloatArray:
        """How far each of these rows moves each ratio."""
        return (self.numerators[rows] - self.values * self.denominators[rows]) / self.sizes


def worst_group(run: Predictions) -> Ratios:
    return _accuracies(run, run.groups, _lowest)


def mean(run: Predictions) -> Ratios:
    if run.mean_weights is None:
        return _accuracies(run, np.ones((len(run.y), 1), bool), _average)
    weights = np.array(run.mean_weights)[run.groups.any(axis=0)]
    return _accuracies(run, run.groups, lambda values: _average(values, weights))


def adjusted(run: Predictions) -> Ratios:
    return _accuracies(run, run.groups, _average)


def balanced(run: Predictions) -> Ratios:
    return _accuracies(run, run.members, _average)


def worst_class(run: Predictions) -> Ratios:
    return _accuracies(run, run.members, _lowest)


def precision(run: Predictions) -> Ratios:
    said = run.predicted[:, None] == _positive(run)
    hits = said & (run.y[:, None] == _positive(run))
    return Ratios(hits, said | ~said.any(axis=0), _average)  # 0 of all rows, if it is never said


def recall(run: Predictions) -> Ratios:
    return _accuracies(run, run.y[:, None] == _positive(run), _average)


def _positive(run: Predictions) -> IntArray:
    if run.n_classes == 2 and 1 not in run.classes:
        raise Lacking("no test row is of the second class")
    return np.array([1]) if run.n_classes == 2 else run.classes


def macro_f1(run: Predictions) -> Ratios:
    return Ratios(*_f1(run), _average)


def worst_f1(run: Predictions) -> Ratios:
    return Ratios(*_f1(run), _lowest)


def auroc(run: Predictions) -> Ratios:
    """By DeLong's placements: the share of the other side that each row is rightly ranked with."""
    scores = _log_odds(run)
    if len(run.classes) < 2:
        raise Lacking("the test rows are all of one class")
    if scores.shape[1] == 1:
        positives = run.members[:, 1:]
    else:
        positives, scores = run.members, scores[:, run.classes]
    placements = np.empty(scores.shape)
    for score, positive, placed in zip(scores.T, positives.T, placements.T, strict=True):
        placed[positive] = _share_below(score[positive], score[~positive])
        placed[~positive] = 1 - _share_below(score[~positive], score[positive])
        # Both sides average to the area, but their noises add up: so each deviates twice as far.
        placed += placed - placed[positive].mean()
    sides = np.hstack([positives, ~positives])
    return Ratios(np.tile(placements, 2) * sides, sides, _average)


def ece(run: Predictions) -> Ratios:
    """As SubpopBench: with two classes of the second one's probability, else of the highest."""
    odds = _log_odds(run)
    outcome = run.y == (1 if odds.shape[1] == 1 else odds.argmax(axis=1))
    chance = np.exp(-np.logaddexp(0, -odds.max(axis=1).astype(np.float64)))
    bins = np.minimum(chance * _BINS, _BINS - 1).astype(int)[:, None] == np.arange(_BINS)
    gaps = (outcome - chance)[:, None] * bins
    return Ratios(gaps, np.ones_like(bins), lambda values: np.stack([values, -values], 1), -1)


def demographic_parity(run: Predictions) -> Ratios:
    return _widest_gap(run, lambda label: [np.ones(len(run.y), bool)])


def equalised_odds(run: Predictions) -> Ratios:
    return _widest_gap(run, lambda label: [run.y == label, run.y != label])


def _lowest(values: FloatArray) -> FloatArray:
    return values[None]


def _average(values: FloatArray, weights: FloatArray | None = None) -> FloatArray:
    return np.asarray(np.average(values, 0, weights))[None, None]


def _accuracies(
    run: Predictions, sets: BoolArray, combine: Callable[[FloatArray], FloatArray]
) -> Ratios:
    sets = sets[:, sets.any(axis=0)]
    return Ratios(sets & (run.predicted == run.y)[:, None], sets, combine)


def _f1(run: Predictions) -> tuple[Array, Array]:
    said = (run.predicted[:, None] == run.classes).astype(np.int8)
    return 2 * said * run.members, said + run.members


def _log_odds(run: Predictions) -> FloatArray:
    if run.log_odds is None:
        raise Lacking(
            "no probabilities are stored, as the run is from an earlier release, diverged, or "
            "predicts only classes"
        )
    return run.log_odds


def _share_below(scores: FloatArray, others: FloatArray) -> FloatArray:
    """A tie counts half."""
    others = np.sort(others)
    return (others.searchsorted(scores) + others.searchsorted(scores, "right")) / (2 * len(others))


def _widest_gap(run: Predictions, conditions: Callable[[int], list[BoolArray]]) -> Ratios:
    """Between two attributes, in how often a class is predicted for rows that meet a condition."""
    attributes, hits = _attributes(run), []
    cells: list[BoolArray] = []
    pairs: list[tuple[int, ...]] = []
    for label in range(run.n_classes == 2, run.n_classes):  # one of two classes says it all
        for condition in conditions(label):
            filled = [cell for cell in attributes.T & condition if cell.any()]
            pairs += permutations(range(len(cells), len(cells) + len(filled)), 2)
            cells += filled
            hits += [cell & (run.predicted == label) for cell in filled]
    if not pairs:
        raise Lacking("the test rows have no two attributes to compare")
    first, second = np.transpose(pairs)
    return Ratios(
        np.column_stack(hits),
        np.column_stack(cells),
        lambda values: (values[first] - values[second])[None],
        -1,
    )


def _attributes(run: Predictions) -> BoolArray:
    from bench.data.attributes import attribute_members

    if run.attributes is not None:
        return run.attributes
    if (guessed := attribute_members(run.y, run.groups, run.n_classes)) is None:
        raise Lacking(
            "the classes have unequally many groups, so the attributes cannot be read off them"
        )
    return guessed
