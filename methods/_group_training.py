"""Training on known or inferred groups: the balanced sampler, and Group DRO's loss on top of it."""

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot

from bench.data import Split
from bench.data.groups import balanced_draws
from bench.inputs import Batch
from bench.method import Presets, TrainingParams, merged
from bench.recipe import Recipe
from bench.search import Choice, LogUniform
from bench.support.arrays import FloatArray, IntArray
from bench.training.network import Network
from bench.training.steering import Steering

from ._recipes import BERT_FINE_TUNING, TRAINING_SPACES, training

ROUNDS = 8  # of reweighting, for logistic and trees
_STEP_A_ROUND = 2


class DROParams(TrainingParams):
    eta: float = Field(0.01, ge=0, description="The step size η of the group weights.")
    adjustment: float = Field(
        0, ge=0, description="The group adjustment C. A group of n rows has C/√n added to its loss."
    )


DRO_PRESETS: Presets = {
    "waterbirds": training(1e-5, 1, 128, 300, adjustment=2),
    "celeba": training(1e-5, 0.1, 128, 50, adjustment=3),
    "multinli": training(2e-5, 0, 32, 3, **BERT_FINE_TUNING),
    "civilcomments": training(1e-5, 0.01, 16, 5, **BERT_FINE_TUNING),
}
DRO_SPACES = merged(
    TRAINING_SPACES, {"*": {"eta": LogUniform(1e-3, 1e-1), "adjustment": Choice(*range(6))}}
)


class BalancedGroups(Steering):
    """Each epoch draws as many rows as there are, with every group equally likely."""

    def __init__(self, groups: IntArray) -> None:
        super().__init__()
        _, self.groups, self.sizes = np.unique(groups, return_inverse=True, return_counts=True)

    def rows(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> IntArray:
        return balanced_draws(self.groups, len(split), rng)

    def row_weights(self, split: Split, recipe: Recipe) -> FloatArray:
        return 1 / self.sizes[self.groups]


class WorstGroups(BalancedGroups):
    """Weights each group's mean loss by q, which grows where the loss is high."""

    rounds = ROUNDS

    def __init__(self, groups: IntArray, params: DROParams, device: torch.device) -> None:
        super().__init__(groups)
        self.eta = params.eta
        self.bonus = torch.from_numpy(params.adjustment / np.sqrt(self.sizes)).float().to(device)
        self.state["log_q"] = torch.zeros_like(self.bonus).log_softmax(0)

    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        losses = cross_entropy(network(batch), y, reduction="none")
        member = one_hot(torch.from_numpy(self.groups[rows]).to(y), len(self.sizes))
        group_losses = (losses[:, None] * member).sum(0) / member.sum(0).clamp(min=1)
        raised = self.state["log_q"] + self.eta * (group_losses.detach() + self.bonus)
        self.state["log_q"] = raised.log_softmax(0)
        return (self.state["log_q"].exp() * group_losses).sum()

    def reweighted(self, weights: FloatArray, losses: FloatArray, rounds_done: int) -> FloatArray:
        raised = np.bincount(self.groups, losses) / self.sizes + self.bonus.cpu().numpy()
        return weights * np.exp(_STEP_A_ROUND * (raised - raised.max()))[self.groups]
