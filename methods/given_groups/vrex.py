"""Variance Risk Extrapolation (Krueger et al., ICML 2021), with groups as environments."""

from torch import Tensor
from torch.nn.functional import cross_entropy

from bench.inputs import Batch
from bench.method import Budget, Fit, NetworkMethod, merged
from bench.support.arrays import IntArray
from bench.training.network import Network
from bench.training.task import NetworkTask

from .._subpopbench import AS_IN_SUBPOPBENCH, SUBPOPBENCH_PRESETS, SUBPOPBENCH_WARMUP
from ._environments import PENALTY_SPACES, Penalised, PenaltyParams, means_by


class VREx(NetworkMethod):
    name = "vrex"
    title = "V-REx"
    budget = Budget(train=True, val="select")
    Params = PenaltyParams
    presets = merged(SUBPOPBENCH_PRESETS, SUBPOPBENCH_WARMUP)
    spaces = PENALTY_SPACES
    published = AS_IN_SUBPOPBENCH
    own_sampler = True

    def fit(self, task: NetworkTask) -> Fit:
        steering = EqualRisks(task, self.params)
        return task.train_network(steering, task.by_worst_group).as_fit(*steering.flags)


class EqualRisks(Penalised):
    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        risks = means_by(cross_entropy(network(batch), y, reduction="none"), *self.present(rows))
        return risks.mean() + self.weight * risks.var(correction=0)
