"""Groups as membership matrices, and draws that respect them."""

from collections.abc import Callable, Mapping

import numpy as np

from bench.errors import BenchError
from bench.support.arrays import Array, BoolArray, IntArray

TINY_GROUP = 10
MOST_GROUPS = 10_000
_MANY_LABELS, _USUAL_SHARE = 1000, 0.2


def are_few(n_labelled: float, n_rows: int) -> bool:
    """Whether validation needs other rows beside these labelled ones."""
    return n_labelled < min(_MANY_LABELS, _USUAL_SHARE * n_rows)


def membership(ids: IntArray, n_groups: int) -> BoolArray:
    return ids[:, None] == np.arange(n_groups)


def align_groups(groups: Mapping[str, Array]) -> tuple[dict[str, BoolArray], tuple[str, ...]]:
    """Each split's ids or matrix as a matrix over the same columns, and the columns' names."""
    if len({given.shape[1:] for given in groups.values()}) > 1:
        shapes = ", ".join(f"{name} is {given.shape}" for name, given in groups.items())
        raise BenchError(
            f"Give all groups as ids, or all as matrices with the same columns: {shapes}."
        )
    matrices = dict(groups)
    first = next(iter(groups.values()))
    if first.ndim == 2:
        ids = np.arange(first.shape[1])
    else:
        ids = np.unique(np.concatenate(list(groups.values())))
        check_group_count(len(ids))
        matrices = {name: given[:, None] == ids for name, given in groups.items()}
    return matrices, tuple(f"group {number}" for number in ids)


def check_group_count(n_groups: int) -> None:
    if n_groups > MOST_GROUPS:
        raise BenchError(
            f"There are {n_groups} groups, and the limit is {MOST_GROUPS}. "
            "Group by a category, not by a row id or a measurement."
        )


def disjoint_groups(groups: BoolArray, y: IntArray, sizes: IntArray) -> IntArray:
    """One id a row: the smallest group it is in, or a further group of its class if in none.

    That can leave an id with a few stray rows, and balancing on them would starve the rest.
    So an id with under half the rows of the smallest group joins its class's commonest id.
    """
    by_size = np.argsort(sizes, kind="stable")
    smallest = by_size[groups[:, by_size].argmax(axis=1)]
    ids = np.where(groups.any(axis=1), smallest, groups.shape[1] + y)
    counts = groups.sum(axis=0)
    stray = 2 * np.bincount(ids)[ids] < counts.min(where=counts > 0, initial=len(y))
    for label in np.unique(y[stray]):
        ids[stray & (y == label)] = np.bincount(ids[y == label]).argmax()
    return ids


def ranks_within(strata: IntArray, rng: np.random.Generator) -> IntArray:
    """Each row's place, from 0, in a random order of its stratum."""
    return ranks_by(rng.random(len(strata)), strata)


def ranks_by(values: Array, strata: IntArray) -> IntArray:
    """Each row's place, from 0, among the values of its stratum."""
    order = np.lexsort((values, strata))
    ranks = np.empty(len(strata), np.int64)
    ranks[order] = np.arange(len(strata)) - np.searchsorted(strata[order], strata[order])
    return ranks


def stratified_mask(strata: IntArray, size: int, rng: np.random.Generator) -> BoolArray:
    """A random choice of exactly `size` rows, with each stratum near its share."""
    _, stratum, counts = np.unique(strata, return_inverse=True, return_counts=True)
    quantile = (ranks_within(stratum, rng) + 0.5) / counts[stratum]
    mask = np.zeros(len(strata), bool)
    mask[np.lexsort((rng.random(len(strata)), quantile))[:size]] = True
    return mask


def by_unit(draw: Callable[[IntArray], Array], strata: IntArray, units: IntArray | None) -> Array:
    """`draw(strata)`, made once for each unit. A unit counts in its rows' rarest stratum.

    A negative stratum comes before all others, so a unit with such a row has it too.
    """
    if units is None:
        return draw(strata)
    values, stratum, counts = np.unique(strata, return_inverse=True, return_counts=True)
    order = np.lexsort((stratum, np.where(values < 0, 0, counts)[stratum], units))
    distinct, first = np.unique(units[order], return_index=True)
    return draw(strata[order[first]])[np.searchsorted(distinct, units)]


def deal_folds(
    strata: IntArray, units: IntArray | None, count: int, rng: np.random.Generator | None
) -> IntArray:
    """Deals rows, or whole units, to the folds in turn. Without `rng` they keep their order."""

    def deal(own: IntArray) -> IntArray:
        order = np.lexsort((rng.random(len(own)) if rng else np.arange(len(own)), own))
        return order.argsort() % count

    return by_unit(deal, strata, units)


def balanced_subset(ids: IntArray, rng: np.random.Generator) -> IntArray:
    """Distinct rows, as many from each group as the smallest one present has."""
    smallest = np.unique(ids, return_counts=True)[1].min()
    return np.flatnonzero(ranks_within(ids, rng) < smallest)


def balanced_draws(ids: IntArray, size: int, rng: np.random.Generator) -> IntArray:
    """Rows drawn with replacement, so that every group present is equally likely."""
    chance = 1 / np.bincount(ids)[ids]
    return rng.choice(len(ids), size, p=chance / chance.sum())
