"""Cross-Risk Minimisation (Pezeshki et al., ICML 2024), followed by Group DRO.

Groups are class × whether twin classifiers miss the row. They steer training and selection
alike, so no group label is used anywhere.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from bench.data import Split
from bench.joined import fit_on_inferred
from bench.method import Budget, Fit, GroupInference, Inferred, Phase, Presets, Published, merged
from bench.params import Params
from bench.recipe import SMALL_MODELS, Recipe
from bench.search import Rule
from bench.support.arrays import Array, IntArray
from bench.training.steering import Steering
from bench.training.task import NetworkTask

from .._group_training import DRO_SPACES, DROParams, WorstGroups
from .._recipes import NO_AUGMENTATION
from .._second_phase import SecondPhaseMethod
from .._subpopbench import SUBPOPBENCH_PRESETS
from ._twins import discover

_RATE_FACTORS = (1, 0.1, 0.01)


class TwinParams(Params):
    twins: Literal["heads", "networks"] = Field(
        "networks",
        description="What the two twin classifiers are. heads are linear, on the pretrained "
        "features.",
    )
    twin_lr: float | None = Field(
        None,
        gt=0,
        description="The twins' learning rate. The default is whichever of 1, 0.1 and 0.01 × "
        "stage1.lr flips most labels.",
    )
    twin_epochs: int | None = Field(
        None, ge=1, description="The twins' number of epochs. The default is stage1.epochs."
    )
    twin_batch_size: int | None = Field(
        None, ge=1, description="The twins' batch size. The default is stage1.batch_size."
    )


class XRMParams(TwinParams, DROParams):
    balanced: bool = Field(
        True, description="Let Group DRO draw the inferred groups equally often."
    )


# The authors' 5,001, 10,001 and 60,001 updates, at the middle of their batch sizes.
_LENGTHS = {
    "waterbirds": (64, 67),
    "celeba": (64, 4),
    "multinli": (32, 9),
    "civilcomments": (32, 7),
}


def _lengths(prefix: str) -> Presets:
    keys = f"{prefix}batch_size", f"{prefix}epochs"
    return {name: dict(zip(keys, own, strict=True)) for name, own in _LENGTHS.items()}


class XRMTwins(GroupInference):
    """Class × whether twin classifiers miss the row. It finds validation groups too."""

    name = "xrm"
    title = "XRM"
    Params = TwinParams
    presets = merged({"image": {"twins": "heads"}}, _lengths("twin_"))
    published = Published(stage1=NO_AUGMENTATION)
    finds_validation_groups = True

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

    def finds_attributes(self, n_classes: int) -> bool:
        return n_classes == 2  # a row that is missed then looks like the other class

    def groups(self, found: Mapping[str, Array], task: NetworkTask) -> Inferred:
        y, missed = task.train.y, found["train"]
        flags = ["the twins diverged"] if found["diverged"] else []
        flags += [] if found["complete"] else ["an inferred group is empty"]
        details = {"twin_lr": found["lr"], "flipped": found["flipped"], "missed": missed.mean()}
        return Inferred(
            2 * y + missed,
            y ^ missed if self.finds_attributes(task.n_classes) else None,
            2 * task.validation.y + found["validation"],
            flags,
            {key: float(value) for key, value in details.items()},
        )


class XRM(SecondPhaseMethod):
    name = "xrm"
    title = "XRM"
    budget = Budget(train=False, val="none")
    Params = XRMParams
    presets = merged(SUBPOPBENCH_PRESETS, XRMTwins.presets, _lengths(""))
    spaces = DRO_SPACES
    published = Published(params={"*": {"balanced": False}}, stage1=NO_AUGMENTATION)
    version = XRMTwins.version

    def first_phase(self, recipe: Recipe) -> Phase:
        return XRMTwins(self.params).first_phase(recipe)

    def idle_rules(self) -> list[Rule]:
        return []  # by default it selects by the inferred groups

    def fit(self, task: NetworkTask) -> Fit:
        twins = XRMTwins(self.params)
        return fit_on_inferred(twins, twins.infer(task), task, self._group_dro)

    def _group_dro(self, task: NetworkTask) -> Fit:
        steer = WorstGroups if self.params.balanced else UnbalancedWorstGroups
        trained = task.train_network(
            steer(task.train.group_ids(), self.params, task.device),
            task.by_worst_group,
            network=task.new_network(self.second_recipe(task.recipe)),
        )
        return replace(trained.as_fit(), search_score=max(trained.log.scores, default=0.0))


class UnbalancedWorstGroups(WorstGroups):
    def rows(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> IntArray:
        return Steering.rows(self, split, recipe, rng)
