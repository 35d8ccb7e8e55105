"""Learning from Failure (Nam et al., NeurIPS 2020).

A second network is trained to lean on easy rows. The rows that it finds hard count more.
"""

import math
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import cross_entropy

from bench.inputs import Batch
from bench.method import Budget, Fit, NetworkMethod, TrainingParams, merged
from bench.search import Choice
from bench.support.arrays import IntArray
from bench.training.network import Network
from bench.training.steering import Steering
from bench.training.task import NetworkTask

from .._recipes import TRAINING_SPACES
from .._subpopbench import AS_IN_SUBPOPBENCH, SUBPOPBENCH_PRESETS
from ._pilots import best_in_pilots

_AUTHORS_Q = 0.7
# Where the hard rows are noise, a large q teaches the opposite of the labels.
_CANDIDATES = (_AUTHORS_Q, 0.2, 0.03)
_MEMORY = 0.7
_TINY = 1e-8


class LfFParams(TrainingParams):
    q: Annotated[float, Field(gt=0, le=1)] | Literal["auto"] = Field(
        "auto",
        description="How strongly the biased network favours easy rows. With auto, validation "
        "chooses 0.7, 0.2 or 0.03.",
    )


class LfF(NetworkMethod):
    name = "lff"
    title = "LfF"
    budget = Budget(train=False, val="select")
    Params = LfFParams
    # SubpopBench halves its batches, and keeps the number of updates.
    presets = merged(
        SUBPOPBENCH_PRESETS,
        {
            name: {key: math.ceil(values[key] / 2) for key in ("batch_size", "epochs")}
            | {"q": _AUTHORS_Q}
            for name, values in SUBPOPBENCH_PRESETS.items()
        },
    )
    spaces = merged(TRAINING_SPACES, {"*": {"q": Choice(0.1, 0.3, 0.5, 0.7, 0.9)}})
    published = AS_IN_SUBPOPBENCH

    def fit(self, task: NetworkTask) -> Fit:
        def steer(q: float) -> Steering:
            return FromFailure(task.new_network(variant=1), task.train.y, q)

        q = self.params.q
        q = best_in_pilots(task, "as q", _CANDIDATES, steer) if q == "auto" else q
        return task.train_network(steer(q), task.by_worst_group).as_fit(q=q)


class FromFailure(Steering):
    def __init__(self, biased: Network, y: IntArray, q: float) -> None:
        super().__init__()
        self.biased, self.q, self.y = biased, q, torch.tensor(y, device=biased.device)
        # Each row's running loss under the biased and the returned network; -1 until it is seen.
        self.state["averages"] = torch.full((2, len(y)), -1.0, device=biased.device)

    def companion_networks(self) -> list[Network]:
        return [self.biased]

    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        biased, own = (
            cross_entropy(each(batch), y, reduction="none") for each in (self.biased, network)
        )
        weights = self.weights(torch.stack([biased, own]).detach(), y, rows)
        ease = self.q * (-self.q * biased.detach()).exp()
        return (ease * biased).mean() + (weights * own).mean()

    def weights(self, losses: Tensor, y: Tensor, rows: IntArray) -> Tensor:
        averages, at = self.state["averages"], torch.from_numpy(rows).to(y.device)
        before = averages[:, at]
        now = torch.where(before < 0, losses, _MEMORY * before + (1 - _MEMORY) * losses)
        averages[:, at] = now
        largest = averages.new_full((2, self.biased.classifier.out_features), _TINY)
        largest.scatter_reduce_(1, self.y.expand(2, -1), averages, "amax")
        biased, own = now / largest[:, y]
        return biased / (biased + own + _TINY)
