"""What a method is given: only the rows and labels that its budget allows, and never test."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bench.data import Split
from bench.predictor import LinearHead
from bench.search import Rule
from bench.support.arrays import FloatArray, IntArray, stream

if TYPE_CHECKING:
    import torch


@dataclass(frozen=True, eq=False)
class Task:
    train: Split
    target: Split  # the half of validation to fit on
    val: Split  # the half to select on
    n_classes: int
    seed: int
    device: "torch.device"
    _validation: Callable[[], Split]
    _worst_group: Callable[[Split, IntArray], float]
    select: Rule | None = field(default=None, kw_only=True)  # --select, unless that is idle
    _with_unlabelled: Callable[[], Split] | None = field(default=None, kw_only=True)

    @cached_property
    def validation(self) -> Split:
        """Target and val together, for methods that need no halves."""
        return self._validation()

    @cached_property
    def with_unlabelled(self) -> Split:
        """`validation`, and among its rows those whose group is not known."""
        return self._with_unlabelled() if self._with_unlabelled else self.validation

    def worst_group(self, rows: Split, predicted: IntArray) -> float:
        """Worst-group accuracy on validation rows, whose groups it hides; or `select`'s score."""
        return self._worst_group(rows, predicted)

    def rng(self, *purpose: str | int) -> np.random.Generator:
        return stream(self.seed, *purpose)


@dataclass(frozen=True, eq=False)
class Stage1:
    head: LinearHead
    # Logits at 10, 20 and 50% of training, indexed by a validation split's `rows`.
    early_logits: dict[int, FloatArray]
    # Each feature's mean and deviation on the rows it was trained on, if the recipe asks for them.
    moments: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class FeatureTask(Task):
    """Splits hold frozen features in `x`, and `train` is the held-out set."""

    stage1: Stage1 | None = None  # None for features that no network of ours made
