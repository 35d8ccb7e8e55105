"""Selective last-layer fine-tuning (LaBonte et al., NeurIPS 2023), by early-stop disagreement.

Fine-tunes ERM's head on the target rows where an early checkpoint and the last disagree most.
"""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator

from bench.data import Outline, Split
from bench.data.groups import balanced_draws
from bench.errors import BenchError
from bench.method import Budget, Fit, LastLayerMethod, Presets, Published
from bench.params import Params
from bench.recipe import Recipe
from bench.search import Choice, LogUniform
from bench.support.arrays import FloatArray, IntArray
from bench.task import FeatureTask
from bench.training.loop import train
from bench.training.steering import Steering
from bench.training.task import DIVERGED

from ._head import head_network
from ._recipes import RECIPE_B, merged, on_digits

_CHECKPOINTS = (10, 20, 50)


class SELFParams(Params):
    rows: int = Field(500, ge=1, description="k: target rows to fine-tune on")
    early: int = Field(50, description="the early checkpoint: 10, 20 or 50 percent of stage 1")
    steps: int = Field(250, ge=1, le=100_000)
    optimizer: Literal["sgd", "adamw"] = "sgd"
    lr: float = Field(1e-2, ge=0)
    weight_decay: float = Field(1e-4, ge=0)
    batch_size: int = Field(32, ge=1, le=10_000)

    @field_validator("early")
    @classmethod
    def _is_saved(cls, percent: int) -> int:
        if percent not in _CHECKPOINTS:
            raise ValueError("give 10, 20 or 50")
        return percent


class SELF(LastLayerMethod):
    name = "self"
    title = "SELF"
    budget = Budget(train=False, val="select")
    Params = SELFParams
    presets: ClassVar[Presets] = {
        "features": {"optimizer": "adamw", "lr": 1e-3, "batch_size": 64},
        "text": {"optimizer": "adamw", "lr": 1e-5, "batch_size": 16, "steps": 500},
        "celeba": {"lr": 1e-3, "batch_size": 100},
        "cmnist-mini": {"optimizer": "adamw", "batch_size": 64, "lr": 0.0046, "rows": 100},
        "cmnist-s": {"optimizer": "adamw", "batch_size": 64, "lr": 1e-3},
    }
    spaces = merged(
        {
            "*": {
                "rows": Choice(20, 100, 500),
                "early": Choice(*_CHECKPOINTS),
                "lr": Choice(1e-4, 1e-3, 1e-2),
            },
            "text": {"lr": Choice(1e-6, 1e-5, 1e-4)},
        },
        on_digits({"lr": LogUniform(1e-4, 1e-2)}),
    )
    published = Published(
        stage1=merged({"*": {"heldout": 0, "sampler": "class-balanced"}}, RECIPE_B)
    )
    uses_heldout = False
    needs_stage1 = True
    needs_early = True

    def check(self, recipe: Recipe, data: Outline) -> None:
        if recipe.checkpoint is not None:
            raise BenchError(
                "self compares stage 1 with its own early checkpoints, and stage1.checkpoint "
                "gives only the last. Drop that setting, or leave self out."
            )

    def fit(self, task: FeatureTask) -> Fit:
        assert task.stage1 is not None
        params, head, pool = self.params, task.stage1.head, task.target
        early = task.stage1.early_logits[params.early][pool.rows]
        scores = disagreement(early, head.logits(pool.x))
        chosen = pool.take(np.argsort(-scores, kind="stable")[: params.rows])

        optimiser = params.model_dump(include=set(Recipe.model_fields))
        recipe = Recipe(model="linear", epochs=1, **optimiser)
        network = head_network(head, recipe, task.device)
        log = train(network, chosen, recipe, task.seed, BalancedSteps(params.steps), label="SELF")
        flags = [DIVERGED] if log.diverged else []
        if len(np.unique(chosen.y)) == 1:
            flags.append("the chosen rows are all of one class")
        return Fit(network.head(), selected_on=task.val, flags=flags, details={"rows": len(chosen)})


def disagreement(early_logits: FloatArray, final_logits: FloatArray) -> FloatArray:
    """KL(early ‖ final) of each row."""
    from scipy.special import log_softmax

    early, final = (
        log_softmax(part.astype(float), axis=1) for part in (early_logits, final_logits)
    )
    return (np.exp(early) * (early - final)).sum(axis=1)


class BalancedSteps(Steering):
    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = steps

    def rows(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> IntArray:
        return balanced_draws(split.y, self.steps * recipe.batch_size, rng)
