"""Splits, and a dataset as the harness holds it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bench.data.attributes import RowAttributes, attributes_of
from bench.data.cautions import repeated_content, repeated_rows
from bench.data.checks import check_two_classes
from bench.data.extremes import Limits
from bench.data.groups import deal_folds
from bench.data.images import ImageInputs
from bench.data.text import TextInputs
from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs, Kind
from bench.support.arrays import Array, BoolArray, FloatArray, IntArray, digest


@dataclass(frozen=True, eq=False)
class Split:
    inputs: Inputs
    y: IntArray
    groups: BoolArray | None = None  # rows × groups that are scored; they may overlap
    train_groups: IntArray | None = None  # one id a row, for methods that balance groups
    ids: Array | None = None  # the user's row ids or file names
    # Each row's position in the split that this one was taken from.
    rows: IntArray = field(default_factory=lambda: np.empty(0, np.int64))
    units: IntArray | None = None  # rows with one number, such as a patient's, are never divided
    attributes: IntArray | None = None  # one a row, from 0, where the dataset gives them
    unlabelled: BoolArray | None = None  # rows whose group is not known; see `hiding`

    def __post_init__(self) -> None:
        if not len(self.rows):
            object.__setattr__(self, "rows", np.arange(len(self.y)))
        lengths = {name: len(part) for name, part in vars(self).items() if part is not None}
        if len(set(lengths.values())) > 1:
            raise BenchError(f"The parts of a split differ in length: {lengths}.")
        if (own := self.attributes) is not None and (own.dtype.kind not in "iu" or (own < 0).any()):
            raise BenchError("A split's attributes must be whole numbers from 0.")

    def __len__(self) -> int:
        return len(self.y)

    @property
    def x(self) -> FloatArray:
        if not isinstance(self.inputs, ArrayInputs):
            raise TypeError("these rows are not held as an array; use `inputs`")
        return self.inputs.array

    def take(self, rows: Array) -> Self:
        """The rows at these positions, or where this mask is true."""
        if rows.dtype == bool:
            if rows.all():
                return self
            rows = np.flatnonzero(rows)
        labels = {name: part[rows] for name, part in self._labels().items()}
        return type(self)(self.inputs.take(rows), **labels)

    def joined(self, other: Self) -> Self:
        """These features followed by the other's."""
        x = ArrayInputs(np.concatenate([self.x, other.x]))
        return type(self)(x, **labels_of([self, other])._labels())

    def without_groups(self) -> Self:
        return replace(
            self, groups=None, train_groups=None, attributes=None, ids=None, unlabelled=None
        )

    def hiding(self, mask: BoolArray) -> Self:
        """With these rows' groups unknown. They are then in no group, and count in the mean."""
        if not mask.any():
            return self
        groups = self.membership()
        return replace(
            self,
            groups=groups & ~mask[:, None],
            train_groups=np.where(mask, groups.shape[1] + self.y, self.group_ids()),
            attributes=None if self.attributes is None else np.where(mask, 0, self.attributes),
            unlabelled=mask | ~self.labelled,
        )

    @property
    def labelled(self) -> BoolArray:
        return np.ones(len(self), bool) if self.unlabelled is None else ~self.unlabelled

    def group_ids(self) -> IntArray:
        """`train_groups`, for a method whose budget includes them."""
        if self.train_groups is None:
            raise BenchError("These rows' group labels are outside the method's label budget.")
        return self.train_groups

    def membership(self) -> BoolArray:
        """`groups`, for a method whose budget includes them."""
        if self.groups is None:
            raise BenchError("These rows' group labels are outside the method's label budget.")
        return self.groups

    def row_attributes(self, n_classes: int) -> RowAttributes:
        """For a method whose budget includes the groups."""
        ids = self.group_ids()
        if self.attributes is not None:
            return RowAttributes(self.attributes, True)
        n_groups = int(ids.max()) + 1 if self.groups is None else self.groups.shape[1]
        return attributes_of(self.y, ids, n_classes, n_groups)

    def folds(self, count: int, rng: np.random.Generator) -> IntArray:
        """Each row's fold. Classes and known groups are spread evenly, and units stay whole."""
        ids = 0 if self.train_groups is None else self.train_groups
        return deal_folds(self.y * (np.max(ids) + 1) + ids, self.units, count, rng)

    def _labels(self) -> dict[str, Any]:
        parts = vars(self).items()
        return {name: part for name, part in parts if name != "inputs" and part is not None}


def labels_of(splits: Sequence[Split]) -> Split:
    """One after another, with the labels that all of them have and without their inputs."""
    parts = [split._labels() for split in splits]
    shared = set(parts[0]).intersection(*parts)
    labels = {name: np.concatenate([part[name] for part in parts]) for name in shared}
    return Split(ArrayInputs(np.empty((len(labels["y"]), 0))), **labels)


@dataclass(frozen=True, eq=False)
class Outline:
    """As much of a dataset as any method may know while its run is planned."""

    n_classes: int
    n_train: int
    sample: Inputs  # one training row
    validation_y: IntArray


@dataclass(frozen=True)
class ColumnRole:
    name: str
    role: str
    type: str


@dataclass(frozen=True, eq=False)
class Data:
    """Only `train` may have no groups at all. Only features may come with their own `target`."""

    train: Split
    val: Split
    test: Split
    class_names: tuple[str, ...]
    group_names: tuple[str, ...]
    target: Split | None = None
    train_group_names: tuple[str, ...] | None = None  # where they differ from the scored groups
    mean_weights: FloatArray | None = None  # by group, where mean accuracy is not the plain one
    trainable: BoolArray | None = None  # the train rows a network may see; default all
    warnings: tuple[str, ...] = ()  # why scores may mislead; results and tables repeat them
    label_keys: tuple[str, ...] = ()  # what a user's file calls its classes and groups
    notes: tuple[str, ...] = ()  # what reading the file warned of; `data check` lists them
    columns: tuple[ColumnRole, ...] = ()  # of a user's table
    limits: Limits = field(default_factory=dict)  # that its features were clipped to
    only_fitted: bool = False  # as by the estimator: test is empty, and train may be
    # Where a seed drew the split: the table's row for each row of train, then val, then test.
    drawn_order: IntArray | None = None

    def __post_init__(self) -> None:
        for name, split in self.splits.items():
            if not len(split):
                if self.only_fitted:
                    continue
                raise BenchError(f"The {name} split has no rows.")
            object.__setattr__(self, name, replace(split, rows=np.arange(len(split))))
            if split.y.min() < 0 or split.y.max() >= self.n_classes:
                raise BenchError(
                    f"The {name} split has labels from {split.y.min()} to {split.y.max()}, "
                    f"but the classes to learn are 0 to {self.n_classes - 1}."
                )
            if name == "train" and split.groups is None:
                continue
            if split.groups is None or split.train_groups is None or not split.groups.any():
                raise BenchError(f"No row of the {name} split is in a group; give group labels.")
            if split.groups.shape[1] != len(self.group_names):
                raise BenchError(f"The {name} split's groups do not match the group names.")
        for name in () if self.only_fitted else ("train", "val"):
            check_two_classes(f"The {name} split", self.splits[name].y)

    @property
    def splits(self) -> dict[str, Split]:
        named = {"train": self.train, "target": self.target, "val": self.val, "test": self.test}
        return {name: split for name, split in named.items() if split is not None}

    @property
    def n_classes(self) -> int:
        return len(self.class_names)

    @property
    def kind(self) -> Kind:
        return self.train.inputs.kind

    def outline(self) -> Outline:
        labels = np.concatenate([split.y for split in (self.val, self.target) if split is not None])
        sample = self.train.inputs.take(np.arange(1))
        return Outline(self.n_classes, len(self.train), sample, labels)

    def leaks(self) -> list[str]:
        """The dataset's own warnings, and one for each split that test repeats."""
        return [*self.warnings, *self.repeats]

    @cached_property
    def repeats(self) -> list[str]:
        digests = self.input_digests
        copies = [name for name in digests if name != "test" and digests[name] == digests["test"]]
        if copies:
            return [f"The test rows are the same as {n}'s, so scores are too high." for n in copies]
        test = self.test.inputs
        others: dict[str, Any] = {n: own.inputs for n, own in self.splits.items() if n != "test"}
        if isinstance(test, ArrayInputs):
            return repeated_rows(test.array, {name: own.array for name, own in others.items()})
        if isinstance(test, TextInputs):
            texts = _text_hashes(test)
            return repeated_content({n: np.isin(texts, _text_hashes(o)) for n, o in others.items()})
        # A built-in benchmark is used as published, so only users' images are compared.
        if isinstance(test, ImageInputs) and test.levels is not None:
            return repeated_content({name: test.found_in(own) for name, own in others.items()})
        return []

    @cached_property
    def fingerprint(self) -> str:
        """Changes with any input, label or split, so that changed data is a new run."""
        return self.fingerprint_with(self.input_digests)

    def fingerprint_with(self, input_digests: Mapping[str, str]) -> str:
        parts: list[Any] = [self.mean_weights, self.trainable, *self.label_keys]
        for name, split in self.splits.items():
            parts += [name, input_digests[name], split.y, split.groups, split.train_groups]
            parts += [] if split.units is None else [split.units]
        return digest(*parts)

    @cached_property
    def input_digests(self) -> dict[str, str]:
        return {name: split.inputs.digest() for name, split in self.splits.items()}

    def with_inputs(self, inputs: Mapping[str, Inputs]) -> Self:
        splits: dict[str, Any] = {n: replace(self.splits[n], inputs=i) for n, i in inputs.items()}
        return replace(self, **splits)

    def known_as(self, fingerprint: str, input_digests: Mapping[str, str]) -> Self:
        """Under other names for the same content. Data made from this gets names of its own."""
        named = replace(self)
        vars(named).update(fingerprint=fingerprint, input_digests=dict(input_digests))
        return named


def _text_hashes(texts: TextInputs) -> IntArray:
    """Letter case and spacing do not make another text."""
    rows = zip(*texts.columns, strict=True)
    return np.array(
        [hash(tuple(" ".join(text.casefold().split()) for text in row)) for row in rows]
    )
