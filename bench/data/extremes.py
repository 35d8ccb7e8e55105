"""Finds numbers so far beyond the rest of their column that scaling would erase the rest."""

from collections.abc import Sequence

import numpy as np

from bench.support.arrays import FloatArray, IntArray

_GAP = 20  # between an extreme value's distance from the median and any ordinary value's
_INFLATION = 3  # of the column's deviation
_ROOM = 2  # the limits are this many times as far out as the farthest ordinary value
_FEWEST_VARYING = 20  # below this, a column's few large values may be all that it has to say
_ROWS_SAMPLED = 1000
_MOST_NAMED = 3

Limits = dict[int, tuple[float, float]]  # by column


def limits_of(values: FloatArray) -> tuple[float, float] | None:
    """What to clip a column to, if up to 1% of its values, or a handful, are extreme."""
    values, count = values.astype(np.float64), len(values)
    most = max(1, min(count // 20, max(5, count // 100)))
    if count <= most:
        return None
    centre = float(np.median(values))
    distances = abs(values - centre)
    top = np.sort(np.partition(distances, -most - 1)[-most - 1 :])
    for farthest in top[:-1][top[1:] > _GAP * top[:-1]]:
        ordinary = values[distances <= farthest]
        varies = (ordinary != centre).sum() >= max(2, min(_FEWEST_VARYING, count // 3))
        if varies and values.std() > _INFLATION * ordinary.std():
            return centre - _ROOM * float(farthest), centre + _ROOM * float(farthest)
    return None


def find_limits(parts: Sequence[FloatArray]) -> Limits:
    """For the columns of these rows that have extreme values. Few others are read twice."""
    parts = [part for part in parts if len(part)]
    step = sum(map(len, parts)) // _ROWS_SAMPLED + 1
    sample = np.concatenate([part[::step] for part in parts])
    centre = np.median(sample, axis=0)
    usual = np.quantile(abs(sample - centre), 0.9, axis=0, method="lower")
    ends = [end for part in parts for end in (part.min(axis=0), part.max(axis=0))]
    suspects = np.flatnonzero(abs(ends - centre).max(axis=0) > _GAP / 2 * usual)
    found = ((int(j), limits_of(np.concatenate([part[:, j] for part in parts]))) for j in suspects)
    return {column: limits for column, limits in found if limits}


def clipped(x: FloatArray, limits: Limits) -> FloatArray:
    """A copy, unless there are no limits."""
    x = x.copy() if limits else x
    for column, (low, high) in limits.items():
        x[:, column] = x[:, column].clip(low, high)
    return x


def caution(cell: str, count: int, limits: tuple[float, float]) -> str:
    others = f" So do {count - 1:,} more of the column's cells." * (count > 1)
    return (
        f"{cell}, which lies far beyond the column's other values.{others} The column is clipped "
        f"to between {limits[0]:.6g} and {limits[1]:.6g}. Correct the value if it is a mistake."
    )


def cautions(
    parts: dict[str, FloatArray], limits: Limits, numbers: IntArray | None = None
) -> list[str]:
    """`parts` are the arrays that gave the limits, by name. `numbers` are their rows' in a file."""
    said, most = [], _MOST_NAMED
    for column, (low, high) in list(limits.items())[:most]:
        cells = [
            f"{name} holds {x[row, column]:g} at row {row if numbers is None else numbers[row]}, "
            f"column {column} (from 0)"
            for name, x in parts.items()
            for row in np.flatnonzero((x[:, column] < low) | (x[:, column] > high))
        ]
        said.append(caution(cells[0], len(cells), (low, high)))
    more = len(limits) - most
    return said + [f"{more:,} more column(s) with extreme values are clipped too."] * (more > 0)
