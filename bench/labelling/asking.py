"""Which rows' attributes are most worth asking for."""

import numpy as np

from bench.data.groups import ranks_by, ranks_within
from bench.labelling.attribute_model import attribute_chances, chances, components
from bench.support.arrays import Array, BoolArray, FloatArray, IntArray

_FEWEST_FOR_A_MODEL = 10
_EXTREME_SHARE = 0.2
_INVERSE_PENALTY = 0.7  # of the model of the class: too strong for it to learn its rows by heart


def next_rows(
    x: FloatArray,
    y: IntArray,
    attributes: IntArray,
    open_rows: BoolArray,
    n: int,
    rng: np.random.Generator,
) -> IntArray:
    """At most `n` of the open rows. `attributes` is -1 where it is unknown."""
    z, known = components(x), attributes >= 0
    if known.sum() < _FEWEST_FOR_A_MODEL or len(np.unique(attributes[known])) < 2:
        order = _hard_and_easy(z, y, rng)
    else:
        order = np.diff(np.sort(attribute_chances(z, y, attributes))[:, -2:])[:, 0]
    return evenly_by_class(order, y, known, open_rows, n)


def evenly_by_class(
    order: Array, y: IntArray, known: BoolArray, open_rows: BoolArray, n: int
) -> IntArray:
    """The first of each class in this order. A class with fewer labels catches up."""
    rows = np.flatnonzero(open_rows)
    turn = ranks_by(order[rows], y[rows]) + np.bincount(y, known)[y[rows]]
    return rows[np.argsort(turn, kind="stable")[:n]]


def _hard_and_easy(z: FloatArray, y: IntArray, rng: np.random.Generator) -> FloatArray:
    """A shortcut makes a class's rare group hard and its common group easy, so both turn up."""
    ease = chances(z, y, y, _INVERSE_PENALTY)[np.arange(len(y)), y]
    place = ranks_by(ease, y) / np.bincount(y)[y]
    band = np.digitize(place, [_EXTREME_SHARE, 1 - _EXTREME_SHARE])
    return ranks_within(3 * y + band, rng) + band / 3 + len(y) * (band == 1)
