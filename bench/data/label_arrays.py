"""What users' arrays of classes, attributes and groups mean. Each function takes them by split."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bench.data.attributes import same_division
from bench.data.checks import check_groups, check_ids, without_unit_axes
from bench.data.groups import align_groups, check_group_count
from bench.errors import BenchError
from bench.support.arrays import Array, BoolArray, IntArray

GroupsAs = Literal["membership", "combinations", "attributes"]


@dataclass(frozen=True, eq=False)
class Groups:
    members: dict[str, BoolArray]
    names: tuple[str, ...]
    doubt: str | None = None  # how a matrix was read that could mean something else
    attributes: Mapping[str, IntArray] = field(default_factory=dict)  # where columns were crossed


def are_signs(arrays: Mapping[str, Array]) -> bool:
    """Whether the values are -1 and 1. Beside others, -1 more likely marks an unknown one."""
    if any(own.dtype.kind not in "fi" for own in arrays.values()):
        return False
    return set().union(*(np.unique(own).tolist() for own in arrays.values())) == {-1, 1}


def read_groups(
    given: Mapping[str, Array], y: Mapping[str, IntArray], meaning: GroupsAs | None = None
) -> Groups:
    """Ids, a membership matrix, or columns to cross. `y` has the same keys as `given`."""
    given = {name: without_unit_axes(own, 1) for name, own in given.items()}
    first = next(iter(given.values()))
    alike = all(own.shape == (len(y[name]), *first.shape[1:]) for name, own in given.items())
    doubt = None
    if alike and first.ndim == 2 and meaning is None:
        meaning, doubt = _meaning_of_matrices(given, y)
    if alike and first.ndim in (1, 2) and meaning in ("combinations", "attributes"):
        return _crossed(given, y, with_class=meaning == "attributes")
    checked = {name: check_groups(name, own, len(y[name])) for name, own in given.items()}
    return Groups(*align_groups(checked), doubt)


def _meaning_of_matrices(
    given: Mapping[str, Array], y: Mapping[str, IntArray]
) -> tuple[GroupsAs, str | None]:
    if all(own.dtype == bool for own in given.values()):
        return "membership", None
    rows, classes = np.concatenate(list(given.values())), np.concatenate([y[n] for n in given])
    if rows.dtype.kind not in "fiu" or not np.isin(rows, (0, 1)).all():
        return "combinations", None
    if (rows.sum(axis=1) == 1).all():  # one-hot, which reads the same both ways
        return "membership", None
    if (rows == classes[:, None]).all(axis=0).any():
        return "combinations", None
    return "membership", (
        f"The groups are {rows.shape[1]} columns of 0 and 1, read as membership: each column is "
        f"one group, and {(~rows.any(axis=1)).sum():,} of {len(rows):,} rows are in no group."
    )


def _crossed(given: Mapping[str, Array], y: Mapping[str, IntArray], with_class: bool) -> Groups:
    """The combinations that occur. The class, where it is among them, varies slowest."""
    matrices = {name: own.reshape(len(own), -1) for name, own in given.items()}
    classes = np.concatenate([y[name] for name in given])
    columns: dict[str, IntArray] = {}
    width = next(iter(matrices.values())).shape[1]
    for place in range(width):
        parts = {name: own[:, place] for name, own in matrices.items()}
        if are_signs(parts):
            parts = {name: own > 0 for name, own in parts.items()}
        ids = [check_ids(name, own, len(own)) for name, own in parts.items()]
        if np.array_equal(values := np.concatenate(ids), classes):
            with_class = True
        # One that is constant within each split, as WILDS' from_source_domain, divides none.
        elif any(np.ptp(own) for own in ids):
            columns["a" if width == 1 else f"column {place}"] = values
    columns = ({"y": classes} if with_class else {}) | columns
    if not columns:
        raise BenchError(f"No column of {', '.join(given)} varies within a split. Give groups.")
    cells = np.column_stack(list(columns.values()))
    found, group = np.unique(cells, axis=0, return_inverse=True)
    check_group_count(len(found))
    # A column may give the class by other numbers. Without one, the groups cannot be taken apart.
    is_class = np.array([same_division(own, classes) for own in cells.T])
    attribute = np.unique(np.where(is_class, 0, cells), axis=0, return_inverse=True)[1]
    ends = np.cumsum([len(own) for own in given.values()])[:-1]
    groups, attributes = (
        dict(zip(given, np.split(np.ravel(own), ends), strict=True)) for own in (group, attribute)
    )
    names = (", ".join(map("{}={}".format, columns, combination)) for combination in found)
    return Groups(
        align_groups(groups)[0], tuple(names), attributes=attributes if is_class.any() else {}
    )
