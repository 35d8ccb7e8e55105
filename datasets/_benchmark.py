"""What the published benchmarks share: finding a copy, its splits, and its official counts."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from bench.data import Data, Split
from bench.data.groups import membership
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.inputs import Inputs
from bench.recipe import Recipe
from bench.sources.layout import candidate_folders
from bench.sources.metadata import SPLITS
from bench.support import progress
from bench.support.arrays import Array, IntArray

# The paper's stage 1, in full so that it does not move with the defaults for users' data.
RESNET_RECIPE = Recipe(
    model="resnet50", lr=1e-3, weight_decay=1e-3, batch_size=32, epochs=100, augment=True
)
BERT_RECIPE = Recipe(
    model="bert-base-uncased",
    optimizer="adamw",
    lr=2e-5,
    weight_decay=1e-4,
    decay="weights",
    batch_size=32,
    epochs=4,
)


class Benchmark(Dataset):
    layouts: ClassVar[tuple[str, ...]]  # folders under --data-root; the first copy found is read
    classes: ClassVar[tuple[str, ...]]
    attributes: ClassVar[tuple[str, ...]]
    stage1: ClassVar[Recipe]

    @abstractmethod
    def read(self) -> Data: ...

    def load(self) -> Data:
        data = self.read()
        for warning in self.differences(data):
            progress.warn(f"{self.label}: {warning}")
        return data

    def recipe(self, data: Data) -> Recipe:
        return self.stage1

    @property
    def folders(self) -> list[Path]:
        return candidate_folders(self.root, self.layouts)

    def not_found(self, wanted: str, hint: str = "") -> BenchError:
        problem = "is not a folder" if not self.root.is_dir() else "does not hold it"
        return BenchError(
            f"{self.label} needs {wanted}, and {self.root} {problem} (looked there and in "
            f"{', '.join(self.layouts)}). {hint}Point --data-root at your copy, or run: "
            f"python -m bench data download {self.label}"
        )

    def by_class_and_attribute(
        self, inputs: Inputs, y: IntArray, attribute: IntArray, split: IntArray, ids: Array
    ) -> Data:
        names = tuple(f"{label}, {value}" for label in self.classes for value in self.attributes)
        group = len(self.attributes) * y + attribute
        rows = Split(inputs, y, membership(group, len(names)), group, ids, attributes=attribute)
        return Data(*divide(rows, split), self.classes, names)


def divide(rows: Split, split: IntArray) -> tuple[Split, Split, Split]:
    """Train, val and test, each in the files' order, on which the published splits depend."""
    train, val, test = (rows.take(split == code) for code in range(len(SPLITS)))
    return train, val, test


def without_minorities(data: Data, groups: Sequence[int]) -> Data:
    """No network trains on these groups. They stay in the held-out set, val and test."""
    return replace(data, trainable=~np.isin(data.train.group_ids(), groups))
