"""Invariant Risk Minimisation (Arjovsky et al., 2019), in the minibatch form of DomainBed."""

from typing import Literal

import numpy as np
from pydantic import Field
from torch import Tensor
from torch.nn.functional import cross_entropy

from bench.inputs import Batch
from bench.method import Budget, Fit, NetworkMethod, Published, merged
from bench.support.arrays import IntArray
from bench.training.network import Network
from bench.training.task import NetworkTask

from .._recipes import NO_AUGMENTATION
from .._subpopbench import SUBPOPBENCH_PRESETS, SUBPOPBENCH_WARMUP
from ._environments import PENALTY_SPACES, Penalised, PenaltyParams, means_by


class IRMParams(PenaltyParams):
    penalty: float = Field(
        1, ge=0, description="The weight λ of the invariance penalty after the warm-up."
    )
    environments: Literal["attributes", "groups"] = Field(
        "attributes", description="What counts as an environment."
    )


class IRM(NetworkMethod):
    name = "irm"
    title = "IRM"
    reads = ("attributes",)
    budget = Budget(train=True, val="select")
    Params = IRMParams
    # On a small network SubpopBench's λ is met by a constant predictor, so it is no default.
    presets = merged(
        SUBPOPBENCH_PRESETS,
        SUBPOPBENCH_WARMUP,
        {name: {"penalty": 100} for name in SUBPOPBENCH_PRESETS},
    )
    spaces = PENALTY_SPACES
    published = Published({"*": {"restart": False, "equal_batches": False}}, NO_AUGMENTATION)
    own_sampler = True

    def fit(self, task: NetworkTask) -> Fit:
        steering = Invariant(task, self.params)
        return task.train_network(steering, task.by_worst_group).as_fit(*steering.flags)


class Invariant(Penalised):
    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        logits, (ids, count) = network(batch).float(), self.present(rows)
        risks = means_by(cross_entropy(logits, y, reduction="none"), ids, count)
        # Two independent halves, so that their product estimates the square without bias.
        place = np.tril(ids[:, None] == ids, -1).sum(axis=1)
        halves = means_by(slopes(logits, y), 2 * ids + place % 2, 2 * count)
        return (risks + self.weight * halves[::2] * halves[1::2]).mean()


def slopes(logits: Tensor, y: Tensor) -> Tensor:
    """The derivative of each row's loss in a factor on its logits, at 1."""
    return (logits.softmax(1) * logits).sum(1) - logits.gather(1, y[:, None])[:, 0]
