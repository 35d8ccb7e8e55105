"""Classifier retraining (Kang et al., ICLR 2020).

Freezes ERM's encoder and trains a new head on the same rows, with the classes drawn equally.
"""

from bench.method import Budget, Fit, Phase
from bench.recipe import SOLVED_MODELS, Recipe
from bench.support.arrays import Array
from bench.training.network import Network
from bench.training.task import NetworkTask

from .._group_training import BalancedGroups
from .._recipes import TRAINING_SPACES
from .._second_phase import SecondPhaseMethod
from .._subpopbench import AS_IN_SUBPOPBENCH, SUBPOPBENCH_PRESETS


class CRT(SecondPhaseMethod):
    name = "crt"
    title = "CRT"
    note = "With a linear model there is no encoder to keep, so it is RWY."
    budget = Budget(train=False, val="select")
    learners = SOLVED_MODELS
    presets = SUBPOPBENCH_PRESETS
    spaces = TRAINING_SPACES
    published = AS_IN_SUBPOPBENCH

    def first_phase(self, recipe: Recipe) -> Phase | None:
        def train_encoder(task: NetworkTask) -> dict[str, Array]:
            task.first_stage(recipe)  # which is cached by itself
            return {}

        has_encoder = recipe.model not in ("linear", *SOLVED_MODELS)
        return Phase("encoder", recipe.identity(), train_encoder) if has_encoder else None

    def fit(self, task: NetworkTask) -> Fit:
        network = task.new_network(self.second_recipe(task.recipe))
        if phase := self.first_phase(task.recipe):
            task.cached(*phase)
            network.featurizer = task.first_stage(task.recipe).featurizer.requires_grad_(False)
        steering = HeadOnly(task.train.y)
        return task.train_network(steering, task.by_worst_group, network=network).as_fit()


class HeadOnly(BalancedGroups):
    def set_mode(self, network: Network) -> None:
        network.eval()  # no dropout, and batch norm keeps its statistics
