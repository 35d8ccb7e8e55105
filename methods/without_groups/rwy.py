"""Reweighting classes (Idrissi et al., CLeaR 2022): ERM on batches that draw classes equally."""

from bench.method import Budget, Fit, NetworkMethod
from bench.recipe import SOLVED_MODELS
from bench.training.task import NetworkTask

from .._group_training import BalancedGroups
from .._recipes import AS_IN_BALANCING, BALANCING_PRESETS, TRAINING_SPACES


class RWY(NetworkMethod):
    name = "rwy"
    title = "RWY"
    budget = Budget(train=False, val="select")
    learners = SOLVED_MODELS
    presets = BALANCING_PRESETS
    spaces = TRAINING_SPACES
    published = AS_IN_BALANCING
    own_sampler = True

    def fit(self, task: NetworkTask) -> Fit:
        return task.train_network(BalancedGroups(task.train.y), task.by_worst_group).as_fit()
