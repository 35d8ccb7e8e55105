"""The network that JTT, CnC and SSA train first, to find out where the minority groups are."""

from typing import Literal

import numpy as np
from pydantic import Field

from bench.method import Part, Phase
from bench.params import Params
from bench.recipe import Recipe
from bench.support.arrays import Array
from bench.training.stage1 import Diverged
from bench.training.task import NetworkTask

FIRST_DIVERGED = "the first network diverged, so its errors are unknown"


class FirstStageParams(Params):
    first_lr: float | None = Field(
        None, ge=0, description="The first network's learning rate. The default is lr."
    )
    first_weight_decay: float | None = Field(
        None, ge=0, description="The first network's weight decay. The default is weight_decay."
    )
    first_batch_size: int | None = Field(
        None, ge=1, description="The first network's batch size. The default is batch_size."
    )
    first_optimizer: Literal["sgd", "adamw"] | None = Field(
        None,
        description="The first network's optimiser. Setting sgd also turns off its gradient "
        "clipping.",
    )

    def first_recipe(self, recipe: Recipe, epochs: int) -> Recipe:
        """At a constant rate: the network is stopped early, not annealed."""
        keys = ("lr", "weight_decay", "batch_size", "optimizer")
        own = {key: value for key in keys if (value := getattr(self, f"first_{key}")) is not None}
        if self.first_optimizer == "sgd":
            own["clip"] = None
        return recipe.updated(**own, epochs=epochs, schedule="constant")


class FirstERMParams(FirstStageParams):
    first_epochs: int = Field(1, ge=1, description="The first network's number of epochs.")


class HasFirstStage(Part):
    def uses_adamw_decay(self, recipe: Recipe) -> bool:
        return recipe.decays or self.params.first_recipe(recipe, epochs=1).decays


def first_predictions(recipe: Recipe, params: FirstERMParams) -> Phase:
    """The class that an early-stopped ERM network gives each training row.

    If that network diverges, the result holds "diverged" and the true classes.
    """
    first = params.first_recipe(recipe, params.first_epochs)

    def predict(task: NetworkTask) -> dict[str, Array]:
        try:
            return {"predicted": task.first_stage(first).predict(task.train.inputs)}
        except Diverged:
            return {"predicted": task.train.y, "diverged": np.array(True)}

    return Phase("first predictions", first.identity(), predict)
