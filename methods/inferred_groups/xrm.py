"""Cross-Risk Minimisation (Pezeshki et al., ICML 2024), followed by Group DRO.

Groups are class × whether twin classifiers miss the row. They steer training and selection
alike, so no group label is used anywhere.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from bench.data import Split
from bench.method import Budget, Fit, Phase, Published
from bench.recipe import SMALL_MODELS, Recipe
from bench.search import Rule
from bench.support.arrays import IntArray
from bench.training.network import Network
from bench.training.steering import Steering
from bench.training.task import NetworkTask

from .._group_training import DRO_SPACES, DROParams, WorstGroups
from .._recipes import NO_AUGMENTATION, merged
from .._second_phase import SecondPhaseMethod
from .._subpopbench import SUBPOPBENCH_PRESETS
from ._twins import discover

_RATE_FACTORS = (1, 0.1, 0.01)


class XRMParams(DROParams):
    twins: Literal["heads", "networks"] = Field(
        "networks", description="heads: linear, on the pretrained features"
    )
    twin_lr: float | None = Field(
        None, gt=0, description="default 1, 0.1 or 0.01 × stage1.lr, whichever flips most labels"
    )
    twin_epochs: int | None = Field(None, ge=1, description="default stage1.epochs")
    twin_batch_size: int | None = Field(None, ge=1, description="default stage1.batch_size")
    balanced: bool = Field(True, description="Group DRO draws the inferred groups equally")


def _both_phases(size: int, epochs: int) -> dict[str, int]:
    return {"batch_size": size, "epochs": epochs, "twin_batch_size": size, "twin_epochs": epochs}


class XRM(SecondPhaseMethod):
    name = "xrm"
    title = "XRM"
    budget = Budget(train=False, val="none")
    Params = XRMParams
    # The authors' 5,001, 10,001 and 60,001 updates, at the middle of their batch sizes.
    presets = merged(
        SUBPOPBENCH_PRESETS,
        {
            "image": {"twins": "heads"},
            "waterbirds": _both_phases(64, 67),
            "celeba": _both_phases(64, 4),
            "multinli": _both_phases(32, 9),
            "civilcomments": _both_phases(32, 7),
        },
    )
    spaces = DRO_SPACES
    published = Published(params={"*": {"balanced": False}}, stage1=NO_AUGMENTATION)

    def first_phase(self, recipe: Recipe) -> Phase:
        params = self.params
        rates = [params.twin_lr] if params.twin_lr else [recipe.lr * f for f in _RATE_FACTORS]
        epochs = params.twin_epochs or recipe.epochs
        size = params.twin_batch_size or recipe.batch_size
        twins = recipe.updated(epochs=epochs, batch_size=size, schedule="constant")
        recipes = [twins.updated(lr=lr) for lr in rates]
        # Random features are not worth probing.
        pretrained = recipe.model not in SMALL_MODELS and recipe.weights != "random"
        probe = params.twins == "heads" and pretrained
        settings = {"recipes": [each.identity() for each in recipes], "probe": probe}
        return Phase("environments", settings, lambda task: discover(task, recipes, probe))

    def idle_rules(self) -> list[Rule]:
        return []  # by default it selects by the inferred groups

    def fit(self, task: NetworkTask) -> Fit:
        found, val = task.cached(*self.first_phase(task.recipe)), task.validation

        def by_inferred_groups(network: Network) -> float:
            right, groups = network.predict(val.inputs) == val.y, 2 * val.y + found["validation"]
            return min(right[groups == group].mean() for group in np.unique(groups))

        steer = WorstGroups if self.params.balanced else UnbalancedWorstGroups
        trained = task.train_network(
            steer(2 * task.train.y + found["train"], self.params, task.device),
            task.by_worst_group if task.select else by_inferred_groups,
            network=task.new_network(self.second_recipe(task.recipe)),
        )
        flags = ["the twins diverged"] if found["diverged"] else []
        flags += [] if found["complete"] else ["an inferred group is empty"]
        fit = trained.as_fit(
            *flags,
            twin_lr=float(found["lr"]),
            flipped=float(found["flipped"]),
            missed=float(found["train"].mean()),
        )
        return replace(fit, search_score=max(trained.log.scores, default=0.0))


class UnbalancedWorstGroups(WorstGroups):
    def rows(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> IntArray:
        return Steering.rows(self, split, recipe, rng)
