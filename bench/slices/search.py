"""Half of the rows propose slices, and the other half test them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.signal import convolve
from scipy.stats import hypergeom

from bench.support.arrays import Array, BoolArray, FloatArray, IntArray

RISK = 0.05  # that an audit confirms anything, if the errors fall at random
MOST_SLICES = 10
FEWEST_ROWS = 5  # of a slice, in the half that finds it


@dataclass(frozen=True)
class Errors:
    y: IntArray
    wrong: BoolArray
    finding: BoolArray  # the rows whose errors a search may read

    @classmethod
    def halved(cls, y: IntArray, wrong: BoolArray, seed: int) -> "Errors":
        order = np.lexsort((np.random.default_rng(seed).random(len(y)), y))
        return cls(y, wrong, np.argsort(order) % 2 == 0)

    def excess(self, among: BoolArray) -> FloatArray:
        """Each row's error less its class's rate, in the finding half of these rows; else 0."""
        read = among & self.finding
        rates = np.bincount(self.y, self.wrong & read) / np.bincount(self.y, read).clip(1)
        return (self.wrong - rates[self.y]) * read


@dataclass(frozen=True, eq=False)
class Slice:
    description: str
    members: BoolArray
    strength: float  # in the finding half: see `strength`
    among: BoolArray  # the rows that earlier slices left, so that an overlap confirms nothing
    whole_class: bool = False


def strength(excess: Array, rows: Array, n_rows: int) -> FloatArray:
    """From slices' summed excess and rows: the root of the squared error that each explains."""
    fits = (rows >= FEWEST_ROWS) & (rows <= n_rows - FEWEST_ROWS)
    return np.where(fits, excess / np.sqrt(np.maximum(rows * (1 - rows / max(n_rows, 1)), 1)), 0)


def worst_class(errors: Errors, names: list[str]) -> Iterator[Slice]:
    read, sizes = errors.finding, np.bincount(errors.y, errors.finding)
    excess = np.bincount(errors.y, (errors.wrong - errors.wrong[read].mean()) * read)
    scores = strength(excess, sizes, int(read.sum()))
    if scores[label := int(scores.argmax())] > 0:
        members, every = errors.y == label, np.ones_like(read)
        yield Slice(f"class = {names[label]}", members, scores[label], every, whole_class=True)


def tested(proposed: Iterable[Slice], errors: Errors) -> dict[Slice, float]:
    """The strongest, each with its p-value after Bonferroni's correction."""
    kept = sorted(proposed, key=lambda own: -own.strength)[:MOST_SLICES]
    return {own: min(1.0, len(kept) * _p_value(own, errors)) for own in kept}


def _p_value(found: Slice, errors: Errors) -> float:
    """Fisher's exact test, within classes: a hard class must not confirm each of its parts."""
    strata = 0 * errors.y if found.whole_class else errors.y
    checking, chances = found.among & ~errors.finding, np.ones(1)
    for stratum in np.unique(strata[found.members & checking]):
        rows = checking & (strata == stratum)
        n_wrong, n_inside = errors.wrong[rows].sum(), found.members[rows].sum()
        counts = np.arange(min(n_wrong, n_inside) + 1)
        chances = convolve(chances, np.exp(hypergeom.logpmf(counts, rows.sum(), n_wrong, n_inside)))
    return max(0.0, float(chances[(found.members & checking & errors.wrong).sum() :].sum()))
