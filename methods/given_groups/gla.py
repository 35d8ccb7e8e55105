"""Group logit adjustment (Tsirigotis et al., NeurIPS 2023, where it is called sLA).

Training adds what the attribute says of the class to the logits, so the network need not learn it.
"""

import numpy as np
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

from .._recipes import TRAINING_SPACES
from .._subpopbench import AS_IN_SUBPOPBENCH, SUBPOPBENCH_PRESETS
from ._environments import attributes


class GLAParams(TrainingParams):
    tau: float = Field(
        1, ge=0, description="The factor τ on the logit offsets, log P(class | attribute)."
    )


class GLA(NetworkMethod):
    name = "gla"
    title = "gLA"
    reads = ("attributes",)
    budget = Budget(train=True, val="select")
    learners = SOLVED_MODELS
    Params = GLAParams
    presets = SUBPOPBENCH_PRESETS
    spaces = merged(TRAINING_SPACES, {"*": {"tau": LogUniform(0.7, 1.5)}})
    published = AS_IN_SUBPOPBENCH
    own_sampler = True  # another would change the shares that the offsets stand for

    def fit(self, task: NetworkTask) -> Fit:
        values, flags = attributes(task)
        offsets = self.params.tau * log_shares(task.train.y, values, task.n_classes)[values]
        steering = Adjusted(offsets.astype(np.float32))
        return task.train_network(steering, task.by_worst_group).as_fit(*flags)


def log_shares(y: IntArray, attribute: IntArray, n_classes: int) -> FloatArray:
    """log P(class | attribute), attributes × classes, with one row added to every cell."""
    counts = np.ones((attribute.max() + 1, n_classes))
    np.add.at(counts, (attribute, y), 1)
    return np.log(counts / counts.sum(axis=1, keepdims=True))


class Adjusted(Steering):
    def __init__(self, offsets: FloatArray) -> None:
        super().__init__()
        self.offsets = offsets  # rows × classes

    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        return cross_entropy(network(batch) + torch.from_numpy(self.offsets[rows]).to(y.device), y)

    def logit_offsets(self) -> FloatArray:
        return self.offsets
