"""The rules of a fair comparison: who gets which rows, and which of their labels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bench.data import Data, Split
from bench.data.cautions import absent_classes, sparse_groups, thin_training_groups
from bench.data.checks import check_two_classes
from bench.data.groups import by_unit, ranks_within, stratified_mask
from bench.data.metrics import Scores, score
from bench.data.splits import labels_of
from bench.dataset import DataParams
from bench.errors import BenchError
from bench.method import Budget
from bench.search import RULES, Rule
from bench.support.arrays import BoolArray, IntArray, stream

AUTHORS_HELDOUT = 0.1


def authors_mask(n_rows: int, fraction: float) -> BoolArray:
    """The GSR authors' draw, from numpy's legacy generator with seed 1."""
    mask = np.zeros(n_rows, bool)
    mask[np.random.RandomState(1).choice(n_rows, int(fraction * n_rows), replace=False)] = True
    return mask


@dataclass(frozen=True, eq=False)
class Allocation:
    """One seed's division of a dataset. It holds every label, so methods never see it."""

    data: Data
    seed: int
    heldout_fraction: float
    fixed_splits: bool
    conditions: DataParams
    budget: Budget  # under `select`
    frozen: bool = False  # whether a frozen backbone turns the inputs into features
    select: Rule | None = None
    fixed_heldout: bool = False  # the authors' held-out rows, though the seed draws the halves

    @property
    def on_features(self) -> bool:
        return self.frozen or self.data.kind == "features"

    @cached_property
    def heldout(self) -> BoolArray:
        """The train rows that stage 1 does not see."""
        train, fixed = self.data.train, self.fixed_splits or self.fixed_heldout
        return self._draw(self.heldout_fraction, train.y, train.units, "heldout", fixed)

    def _draw(
        self, share: float, strata: IntArray, units: IntArray | None, purpose: str, fixed: bool
    ) -> BoolArray:
        def draw(own: IntArray) -> BoolArray:
            if fixed:
                return authors_mask(len(own), share)
            return stratified_mask(own, int(share * len(own)), stream(self.seed, purpose))

        return by_unit(draw, strata, units)

    @cached_property
    def trainable(self) -> BoolArray:
        given = self.data.trainable
        return np.ones(len(self.data.train), bool) if given is None else given

    @cached_property
    def train(self) -> Split:
        """All train rows, after label noise. In a feature file all of them count as held out."""
        train, n_classes = self.data.train, self.data.n_classes
        if not self.conditions.label_noise:
            return train
        exposed = train.rows if self.on_features else np.flatnonzero(self.heldout)
        rng = stream(self.seed, "label noise")
        # Both draws cover every exposed row, so more noise corrupts a superset.
        order, shifts = rng.permutation(exposed), rng.integers(1, n_classes, len(exposed))
        count = round(self.conditions.label_noise * len(exposed))
        y = train.y.copy()
        y[order[:count]] = (y[order[:count]] + shifts[:count]) % n_classes
        # Groups are class × attribute, so the clean ones would give the clean class away.
        ids = train.train_groups
        if ids is not None and (grid := self._group_grid) is not None:
            ids = grid[y, (grid[train.y] == ids[:, None]).argmax(axis=1)]
        return replace(train, y=y, groups=None, train_groups=ids)

    @cached_property
    def _group_grid(self) -> IntArray | None:
        """Classes × attributes of training group ids, if each class has equally many of its own."""
        splits = [self.data.train, self.data.val]
        labels = [(split.y, split.group_ids()) for split in splits if split.groups is not None]
        y, ids = np.unique(np.concatenate(labels, axis=1), axis=1)
        counts = np.bincount(y, minlength=self.data.n_classes)
        if len(np.unique(ids)) < len(ids) or (counts != counts[0]).any():
            return None
        return ids.reshape(self.data.n_classes, -1)

    def labelled(self, mask: BoolArray) -> Split:
        """Train rows, with the labels that the budget allows."""
        train = self.train.take(mask)
        return train if self.budget.train else train.without_groups()

    def task_fields(self, train: Split, val: Split, target: Split | None) -> dict[str, Any]:
        """What every Task holds. `val` and `target` are the data's own, or their features."""
        given = [val]
        if target is not None:
            given.append(replace(target, rows=target.rows + len(val)))
        if self.budget.val != "fit":
            given = [split.without_groups() for split in given]

        def every() -> Split:
            return given[0].joined(given[1]) if given[1:] else given[0]

        def whole() -> Split:
            return every().take(self.kept)

        def with_unlabelled() -> Split:
            unlabelled, rows = ~self.validation.labelled, every()
            rows = rows.hiding(unlabelled) if self.budget.val == "fit" else rows
            return rows.take(self.kept | unlabelled)

        in_target, in_val = self._halves
        if self.conditions.shared_target:
            target = val = whole()
        else:
            target, val = given[-1], given[0]
            target, val = target.take(in_target[target.rows]), val.take(in_val[val.rows])
        return {
            "train": train,
            "target": target,
            "val": val,
            "n_classes": self.data.n_classes,
            "seed": self.seed,
            "select": self.select,
            "_validation": whole,
            "_with_unlabelled": None if self.validation.unlabelled is None else with_unlabelled,
            "_worst_group": self._worst_group,
        }

    def score_validation(self, rows: IntArray, predicted: IntArray) -> Scores:
        y, groups = self.validation.y, self.validation.membership()
        return score(predicted, y[rows], groups[rows], self.data.mean_weights)

    def check(self) -> list[str]:
        """Refuse a division that cannot work, and return warnings about sparse groups."""
        check_two_classes("What stage 1 trains on", self.train.y[self.trainable & ~self.heldout])
        train, names = self.data.train, self.data.group_names
        warnings = self._noise_warnings() + absent_classes("train", train.y, self.data.class_names)
        if self.budget.train and train.groups is not None:
            warnings += thin_training_groups(train.groups[self.trainable], names)
        if self.budget.val == "none":
            return warnings
        groups = self.validation.membership()
        for name, mask in zip(("target", "val"), self._halves, strict=True):
            if not groups[mask].any():
                raise BenchError(f"No row of {name} is in a group. Add validation rows.")
            warnings += sparse_groups(name, groups[mask], names)
        return warnings

    def _noise_warnings(self) -> list[str]:
        if not self.conditions.label_noise:
            return []
        if np.array_equal(self.train.y, self.data.train.y):
            return ["data.label_noise changed no label, as too few rows are held out."]
        if self.budget.train and self._group_grid is None:
            return [
                "Rows with a wrong label keep their training group, which may hint at their class."
            ]
        return []

    def _worst_group(self, rows: Split, predicted: IntArray) -> float:
        if self.budget.val == "none" and self.select is None:
            raise BenchError("Worst-group accuracy is outside this method's label budget.")
        y = self.validation.y
        if rows.rows.max() >= len(y) or not np.array_equal(y[rows.rows], rows.y):
            raise BenchError("Worst-group accuracy is only available for validation rows.")
        if self.select in (None, "worst-group"):
            return self.score_validation(rows.rows, predicted).worst_group
        ungrouped = score(predicted, rows.y, np.ones((len(rows), 1), bool))
        return getattr(ungrouped, RULES[self.select])

    @cached_property
    def validation(self) -> Split:
        """The labels of every validation row: the data's val, then its target if it has one."""
        return self._given.hiding(~self._within_limit & bool(self.conditions.hide_labels))

    @cached_property
    def _given(self) -> Split:
        return labels_of([own for own in (self.data.val, self.data.target) if own is not None])

    @cached_property
    def kept(self) -> BoolArray:
        """The rows of `task.validation`. With any use of groups, those that have one."""
        return (self._within_limit & self._given.labelled) | (self.budget.val == "none")

    @cached_property
    def _within_limit(self) -> BoolArray:
        ids, limit = self._given.group_ids(), self.conditions.group_labels
        if limit is None:
            return np.ones(len(ids), bool)
        rng = stream(self.seed, "group labels")
        if self.data.target is None:
            return ranks_within(ids, rng) < limit
        in_target = np.arange(len(ids)) >= len(self.data.val)
        return ranks_within(2 * ids + in_target, rng) < (limit + in_target) // 2

    @cached_property
    def _halves(self) -> tuple[BoolArray, BoolArray]:
        kept = self.kept
        if self.conditions.shared_target:
            return kept, kept
        in_val = np.zeros(len(kept), bool)
        if self.data.target is not None:
            in_val[: len(self.data.val)] = True
        else:
            # Groups may shape the halves only for a method that may see them.
            rows = self.validation.take(kept)
            strata = rows.group_ids() if self.budget.val == "fit" else rows.y
            in_val[kept] = self._draw(0.5, strata, rows.units, "halves", self.fixed_splits)
        return kept & ~in_val, kept & in_val
