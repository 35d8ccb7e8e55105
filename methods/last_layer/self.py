"""Selective last-layer fine-tuning (LaBonte et al., NeurIPS 2023), by early-stop disagreement.

Fine-tunes ERM's head on the target rows where an early checkpoint and the last disagree most.
"""

from collections.abc import Mapping
from itertools import product
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt, ValidationInfo, field_validator

from bench.data import Outline, Split
from bench.data.groups import balanced_draws
from bench.errors import BenchError
from bench.method import Budget, Fit, LastLayerMethod, Presets, Published, merged
from bench.params import Params
from bench.predictor import LinearHead
from bench.recipe import Recipe
from bench.search import Choice, LogUniform
from bench.support.arrays import FloatArray, IntArray
from bench.task import FeatureTask
from bench.training.loop import train
from bench.training.steering import Steering
from bench.training.task import DIVERGED

from .._head import best_on, head_network
from .._recipes import RECIPE_B, on_digits

_CHECKPOINTS = (10, 20, 50)
_ROWS = (20, 100, 500)
_RATES = (1e-4, 1e-3, 1e-2, 1e-1)
_BERT = {"rows": 500, "lr": 1e-5}


class SELFParams(Params):
    rows: PositiveInt | Literal["auto"] = Field(
        "auto",
        description="The number of target rows to fine-tune on. With auto, val chooses 20, 100 or "
        "500.",
    )
    early: int = Field(
        50, description="The early checkpoint to compare with, at 10, 20 or 50 percent of stage 1."
    )
    steps: int = Field(250, ge=1, le=100_000, description="The number of updates of the head.")
    optimizer: Literal["sgd", "adamw"] = Field("sgd", description="The optimiser.")
    lr: NonNegativeFloat | Literal["auto"] = Field(
        "auto",
        description="The learning rate. With auto, val chooses a power of ten from 1e-4 to 0.1.",
    )
    momentum: float | None = Field(
        None, ge=0, lt=1, description="The momentum of SGD. The value none means 0.9."
    )
    weight_decay: float = Field(1e-4, ge=0, description="The weight decay.")
    batch_size: int = Field(32, ge=1, le=10_000, description="The batch size.")

    @field_validator("early")
    @classmethod
    def _is_saved(cls, percent: int) -> int:
        if percent not in _CHECKPOINTS:
            raise ValueError("give 10, 20 or 50")
        return percent

    @field_validator("momentum")
    @classmethod
    def _is_sgds(cls, momentum: float | None, given: ValidationInfo) -> float | None:
        return momentum if given.data.get("optimizer") == "sgd" else None


class SELF(LastLayerMethod):
    name = "self"
    title = "SELF"
    budget = Budget(train=False, val="select")
    Params = SELFParams
    presets: ClassVar[Presets] = {
        "*": {"momentum": 0},  # the authors' code names 0.9, but never hands it to SGD
        "features": {"optimizer": "adamw", "batch_size": 64},
        "text": {"optimizer": "adamw", "batch_size": 16, "steps": 500},
        "waterbirds": {"rows": 500, "lr": 1e-2},
        "celeba": {"rows": 500, "lr": 1e-3, "batch_size": 100},
        "multinli": _BERT,
        "civilcomments": _BERT,
        "cmnist-mini": {"optimizer": "adamw", "batch_size": 64, "lr": 0.0046, "rows": 100},
        "cmnist-s": {"optimizer": "adamw", "batch_size": 64, "lr": 1e-3, "rows": 500},
    }
    spaces = merged(
        {
            "*": {
                "rows": Choice(*_ROWS),
                "early": Choice(*_CHECKPOINTS),
                "lr": LogUniform(1e-4, 1e-1),
            }
        },
        # The authors' rates suit their two networks alone.
        {name: {"lr": Choice(1e-4, 1e-3, 1e-2)} for name in ("waterbirds", "celeba")},
        {name: {"lr": Choice(1e-6, 1e-5, 1e-4)} for name in ("multinli", "civilcomments")},
        on_digits({"lr": LogUniform(1e-4, 1e-2)}),
    )
    published = Published(
        stage1=merged(
            {"*": {"heldout": 0, "sampler": "class-balanced"}},
            RECIPE_B,
            {name: {"momentum": 0} for name in ("waterbirds", "celeba")},
        )
    )
    uses_heldout = False
    needs_stage1 = True
    needs_early = True
    learners = ()

    def idle_keys(self) -> Mapping[str, str]:
        return {} if self.params.optimizer == "sgd" else {"momentum": "the optimiser is AdamW"}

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
        ranked = np.argsort(-scores, kind="stable")
        sizes = {min(k, len(pool)) for k in (_ROWS if params.rows == "auto" else [params.rows])}
        rates = _RATES if params.lr == "auto" else [params.lr]
        fits = [
            self._fine_tune(task, head, pool.take(ranked[:size]), lr)
            for size, lr in product(sorted(sizes, reverse=True), rates)
        ]
        return best_on(task.val, task, fits)

    def _fine_tune(self, task: FeatureTask, head: LinearHead, chosen: Split, lr: float) -> Fit:
        params = self.params
        optimiser = params.model_dump(include=set(Recipe.model_fields), exclude_none=True)
        recipe = Recipe(model="linear", epochs=1, **optimiser | {"lr": lr})
        network = head_network(head, recipe, task.device)
        log = train(network, chosen, recipe, task.seed, BalancedSteps(params.steps), label="SELF")
        flags = [DIVERGED] if log.diverged else []
        if len(np.unique(chosen.y)) == 1:
            flags.append("the chosen rows are all of one class")
        details = {"rows": len(chosen), "lr": lr}
        return Fit(network.head(), selected_on=task.val, flags=flags, details=details)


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
