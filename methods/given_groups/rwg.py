"""Reweighting groups (Idrissi et al., CLeaR 2022): ERM on batches that draw groups equally."""

from typing import ClassVar

from bench.method import Budget, Fit, NetworkMethod, Presets
from bench.recipe import SOLVED_MODELS
from bench.training.task import NetworkTask

from .._group_training import BalancedGroups
from .._recipes import AS_IN_BALANCING, BALANCING_PRESETS, TRAINING_SPACES


class RWG(NetworkMethod):
    name = "rwg"
    title = "RWG"
    budget = Budget(train=True, val="select")
    learners = SOLVED_MODELS
    presets: ClassVar[Presets] = {
        **BALANCING_PRESETS,
        "cmnist-mini": {"weight_decay": 0.0074},
        "cmnist-s": {"weight_decay": 0.0011},
    }
    spaces = TRAINING_SPACES
    published = AS_IN_BALANCING
    own_sampler = True

    def fit(self, task: NetworkTask) -> Fit:
        steering = BalancedGroups(task.train.group_ids())
        return task.train_network(steering, task.by_worst_group).as_fit()
