"""Attributes and environments of training rows, for gLA, LISA, IRM and V-REx."""

import math
from typing import Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.optim import Optimizer

from bench.data import Split
from bench.method import TrainingParams, merged
from bench.recipe import Recipe
from bench.search import LogUniform
from bench.support.arrays import IntArray
from bench.training.steering import Steering
from bench.training.task import NetworkTask

from .._recipes import TRAINING_SPACES, on_digits

_ON_SMALL_NETWORKS = {"penalty": LogUniform(0.1, 100)}
PENALTY_SPACES = merged(
    TRAINING_SPACES,
    {"*": {"penalty": LogUniform(0.1, 1e5), "warmup": LogUniform(1e-3, 0.9)}},
    {"features": _ON_SMALL_NETWORKS, **on_digits(_ON_SMALL_NETWORKS)},
)


def attributes(task: NetworkTask) -> tuple[IntArray, list[str]]:
    """Of the training rows, and the flags that they call for."""
    found = task.train.row_attributes(task.n_classes)
    if not found.matched:
        return found.values, ["the classes have unequally many groups, so attributes are a guess"]
    return found.values, [] if np.ptp(found.values) else ["all training rows have one attribute"]


def means_by(values: Tensor, ids: IntArray, count: int) -> Tensor:
    """The mean of `values` for each id below `count`, and 0 for an id without rows."""
    member = np.arange(count)[:, None] == ids
    shares = (member / member.sum(axis=1, keepdims=True).clip(min=1)).astype(np.float32)
    return (torch.from_numpy(shares).to(values.device) * values).sum(1)


def equal_batches(
    ids: IntArray, batch_size: int, rng: np.random.Generator, one_pass: bool = False
) -> list[IntArray]:
    """Batches with equally many rows of each id, in the ids' order.

    An epoch has as many rows as there are, or with `one_pass` ends with the rarest id's rows.
    """
    members = [np.flatnonzero(ids == value) for value in np.unique(ids)]
    each = max(2, batch_size // len(members))  # IRM's penalty needs two
    count = math.ceil((min(map(len, members)) if one_pass else len(ids) / len(members)) / each)

    def shuffled_passes(rows: IntArray) -> IntArray:
        passes = np.tile(rows, (math.ceil(count * each / len(rows)), 1))
        return rng.permuted(passes, axis=1).ravel()[: count * each].reshape(count, each)

    return list(np.hstack([shuffled_passes(rows) for rows in members]))


class PenaltyParams(TrainingParams):
    penalty: float = Field(
        10, ge=0, description="The weight λ of the invariance penalty after the warm-up."
    )
    warmup: float = Field(
        0.1, ge=0, lt=1, description="The share of the updates that are warm-up, in which λ is 1."
    )
    restart: bool = Field(True, description="Reset the optimiser when the warm-up ends.")
    environments: Literal["attributes", "groups"] = Field(
        "groups", description="What counts as an environment."
    )
    equal_batches: bool = Field(
        True, description="Draw equally many rows of each environment into a batch."
    )


class Penalised(Steering):
    """The mean of the environments' losses, plus a penalty whose weight rises once."""

    def __init__(self, task: NetworkTask, params: PenaltyParams) -> None:
        super().__init__()
        by_group = params.environments == "groups"
        ids, self.flags = (task.train.group_ids(), []) if by_group else attributes(task)
        self.environments, self.params, self.weight = ids, params, 1.0

    def batches(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> list[IntArray]:
        if self.params.equal_batches:
            return equal_batches(self.environments, recipe.batch_size, rng)
        return super().batches(split, recipe, rng)

    def begin_update(self, number: int, total: int, optimizer: Optimizer) -> None:
        rise = round(self.params.warmup * total)
        self.weight = self.params.penalty if number >= rise else 1.0
        if number == rise and self.params.restart:
            optimizer.state.clear()  # Adam's scale of the gradients no longer holds

    def present(self, rows: IntArray) -> tuple[IntArray, int]:
        """The rows' environments, numbered among those in the batch, and how many there are."""
        distinct, ids = np.unique(self.environments[rows], return_inverse=True)
        return ids, len(distinct)
