"""Mixup (Zhang et al., ICLR 2018): ERM on mixtures of random pairs of a batch's rows."""

import numpy as np
from pydantic import Field
from torch import Tensor

from bench.inputs import Batch
from bench.method import Budget, Fit, NetworkMethod, TrainingParams, merged
from bench.search import LogUniform
from bench.support.arrays import IntArray
from bench.training.network import Network
from bench.training.task import NetworkTask

from .._mixing import Mixing, mixed_loss
from .._recipes import TRAINING_SPACES
from .._subpopbench import AS_IN_SUBPOPBENCH, SUBPOPBENCH_PRESETS


class MixupParams(TrainingParams):
    alpha: float = Field(
        0.2, gt=0, description="The mixing ratio is drawn from Beta(alpha, alpha)."
    )


class Mixup(NetworkMethod):
    name = "mixup"
    title = "Mixup"
    budget = Budget(train=False, val="select")
    Params = MixupParams
    presets = SUBPOPBENCH_PRESETS
    spaces = merged(TRAINING_SPACES, {"*": {"alpha": LogUniform(0.1, 10)}})
    published = AS_IN_SUBPOPBENCH

    def fit(self, task: NetworkTask) -> Fit:
        steering = RandomPairs(task, self.params.alpha)
        return task.train_network(steering, task.by_worst_group).as_fit()


class RandomPairs(Mixing):
    def __init__(self, task: NetworkTask, alpha: float) -> None:
        super().__init__(task)
        self.alpha = alpha

    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        shares = np.full(len(rows), self.rng.beta(self.alpha, self.alpha))
        return mixed_loss(network, batch, y, self.rng.permutation(len(rows)), shares)
