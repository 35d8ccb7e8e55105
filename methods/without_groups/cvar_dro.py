"""CVaR DRO (Duchi and Namkoong, 2018; Levy et al., NeurIPS 2020): a batch's worst losses."""

import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import cross_entropy

from bench.inputs import Batch
from bench.method import Budget, Fit, NetworkMethod, TrainingParams, merged
from bench.recipe import SOLVED_MODELS
from bench.search import LogUniform
from bench.support.arrays import FloatArray, IntArray
from bench.training.network import Network
from bench.training.steering import Steering
from bench.training.task import NetworkTask

from .._group_training import ROUNDS
from .._recipes import TRAINING_SPACES
from .._subpopbench import AS_IN_SUBPOPBENCH, SUBPOPBENCH_PRESETS


class CVaRParams(TrainingParams):
    alpha: float = Field(
        0.1, gt=0, le=1, description="The share of each batch, by highest loss, that is trained on."
    )


class CVaRDRO(NetworkMethod):
    name = "cvar-dro"
    title = "CVaR DRO"
    budget = Budget(train=False, val="select")
    learners = SOLVED_MODELS
    Params = CVaRParams
    presets = SUBPOPBENCH_PRESETS
    spaces = merged(TRAINING_SPACES, {"*": {"alpha": LogUniform(0.01, 1)}})
    published = AS_IN_SUBPOPBENCH

    def fit(self, task: NetworkTask) -> Fit:
        return task.train_network(WorstRows(self.params.alpha), task.by_worst_group).as_fit()


class WorstRows(Steering):
    rounds = ROUNDS

    def __init__(self, alpha: float) -> None:
        super().__init__()
        self.alpha = alpha

    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        return tail_mean(cross_entropy(network(batch), y, reduction="none"), self.alpha)

    def reweighted(self, weights: FloatArray, losses: FloatArray, rounds_done: int) -> FloatArray:
        """The mean of every round's worst rows: the last round's alone would swing to and fro."""
        count = self.alpha * len(losses)
        worst = (count - (-losses).argsort(kind="stable").argsort()).clip(0, 1) / count
        return weights + (worst - weights) / (rounds_done + ROUNDS)


def tail_mean(losses: Tensor, alpha: float) -> Tensor:
    """The mean of the largest share `alpha`. The row at the edge counts in part."""
    count = alpha * len(losses)
    weights = (count - torch.arange(len(losses), device=losses.device)).clamp(0, 1) / count
    return (weights * losses.sort(descending=True, stable=True).values).sum()
