"""Just Train Twice (Liu et al., ICML 2021): start again, repeating the rows first got wrong."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from bench.data import Split
from bench.method import (
    Budget,
    Fit,
    GroupInference,
    Inferred,
    NetworkMethod,
    Phase,
    Presets,
    Published,
    TrainingParams,
    merged,
)
from bench.recipe import SOLVED_MODELS, Recipe
from bench.search import Choice
from bench.support.arrays import Array, BoolArray, FloatArray, IntArray
from bench.training.steering import Steering
from bench.training.task import NetworkTask

from .._recipes import BERT_FINE_TUNING, GROUP_DRO_IMAGES, TRAINING_SPACES, on_digits, training
from ._first_stage import FIRST_DIVERGED, FirstERMParams, HasFirstStage, first_predictions
from ._pilots import best_in_pilots

_MOST_BALANCING_COPIES = 100
_TEXT = {
    **BERT_FINE_TUNING,
    "first_optimizer": "sgd",
    "first_lr": 2e-5,
    "first_weight_decay": 0,
    "first_epochs": 2,
}
_PAPER = {
    "waterbirds": training(1e-5, 1, 64, 300, first_epochs=60, upweight=100),
    "celeba": training(1e-5, 0.1, 64, 50, first_epochs=1, upweight=50),
    "multinli": training(1e-5, 0.1, 32, 5, **_TEXT, first_batch_size=32, upweight=4),
    "civilcomments": training(1e-5, 0.01, 16, 3, **_TEXT, first_batch_size=24, upweight=6),
}
_FIRST_EPOCHS = {
    **dict.fromkeys(("*", "cmnist-mini", "cmnist-s"), Choice(1, 2)),
    "features": Choice(1, 2, 5, 10),
    "image": Choice(1, 5, 10),
    "waterbirds": Choice(40, 50, 60),
}


class JTTParams(FirstERMParams, TrainingParams):
    upweight: Annotated[int, Field(ge=1, le=1000)] | Literal["auto"] | None = Field(
        "auto",
        description="How often each misclassified row occurs. With none, often enough to balance "
        "the other rows, up to 100. With auto, validation chooses among four values "
        "from 1 to twice that.",
    )


class Errors(HasFirstStage, GroupInference):
    """Class × whether an early-stopped ERM network gets the row wrong, as in JTT."""

    name = "errors"
    title = "Errors"
    Params = FirstERMParams
    learners = SOLVED_MODELS
    sgd_keys = tuple(FirstERMParams.model_fields)
    presets: ClassVar[Presets] = {
        name: {f"first_{key}": own[key] for key in ("lr", "weight_decay", "batch_size")}
        | {key: own[key] for key in own if key.startswith("first_")}
        for name, own in _PAPER.items()
    }
    spaces: ClassVar[Presets] = {name: {"first_epochs": own} for name, own in _FIRST_EPOCHS.items()}

    def first_phase(self, recipe: Recipe) -> Phase:
        return first_predictions(recipe.updated(sampler="shuffle"), self.params)

    def finds_attributes(self, n_classes: int) -> bool:
        return True  # the class that a row looks like

    def groups(self, found: Mapping[str, Array], task: NetworkTask) -> Inferred:
        wrong = found["predicted"] != task.train.y
        why = FIRST_DIVERGED if "diverged" in found else "the error set is empty"
        return Inferred(
            2 * task.train.y + wrong,
            found["predicted"],
            flags=[] if wrong.any() else [why],
            details={"errors": int(wrong.sum())},
        )


class JTT(HasFirstStage, NetworkMethod):
    name = "jtt"
    title = "JTT"
    budget = Budget(train=False, val="select")
    learners = SOLVED_MODELS
    Params = JTTParams
    sgd_keys = Errors.sgd_keys
    presets: ClassVar[Presets] = {
        **_PAPER,
        "cmnist-mini": {"weight_decay": 0.72, "first_epochs": 1, "upweight": 10},
        "cmnist-s": {"weight_decay": 0.72, "first_epochs": 1, "upweight": 10},
    }
    spaces = merged(
        TRAINING_SPACES,
        Errors.spaces,
        {
            "*": {"upweight": Choice(2, 3, 4, 5, 6, 20)},
            "features": {"upweight": Choice(2, 3, 5, 10, 20)},
            "image": {"upweight": Choice(5, 20, 50, 100)},
            "waterbirds": {"upweight": Choice(20, 50, 100)},
            "celeba": {"upweight": Choice(20, 50, 100)},
        },
        on_digits({"upweight": Choice(4, 6, 10, 20)}),
    )
    published = Published(
        # The authors' code adds λ copies to the row itself.
        params={name: {"upweight": own["upweight"] + 1} for name, own in _PAPER.items()},
        stage1=GROUP_DRO_IMAGES,
    )
    own_sampler = True

    def first_phase(self, recipe: Recipe) -> Phase:
        return first_predictions(recipe, self.params)

    def fit(self, task: NetworkTask) -> Fit:
        first = task.cached(*self.first_phase(task.recipe))
        wrong = first["predicted"] != task.train.y
        errors, upweight = int(wrong.sum()), self.params.upweight or balancing_copies(wrong)
        if upweight == "auto":
            upweight = _best_copies(task, wrong)
        trained = task.train_network(Repeated(wrong, upweight), task.by_worst_group)
        why = FIRST_DIVERGED if "diverged" in first else "the error set is empty, so this is ERM"
        fit = trained.as_fit(*[why] * (not errors), errors=errors, upweight=upweight)
        return replace(fit, inferred=Errors(self.params).groups(first, task))


def balancing_copies(wrong: BoolArray) -> int:
    errors = int(wrong.sum())
    copies = max(1, round((len(wrong) - errors) / errors)) if errors else 1
    return min(copies, _MOST_BALANCING_COPIES)


def _best_copies(task: NetworkTask, wrong: BoolArray) -> int:
    """By short pilot runs. Where many errors are noise, balancing them undoes the first network."""
    balancing = balancing_copies(wrong)
    values = sorted({1, round(math.sqrt(balancing)), balancing, 2 * balancing})
    return best_in_pilots(task, "copies", values, partial(Repeated, wrong)) if wrong.any() else 1


class Repeated(Steering):
    def __init__(self, wrong: BoolArray, upweight: int) -> None:
        super().__init__()
        self.copies = np.repeat(np.arange(len(wrong)), np.where(wrong, upweight, 1))

    def rows(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> IntArray:
        return rng.permutation(self.copies)

    def row_weights(self, split: Split, recipe: Recipe) -> FloatArray:
        return np.bincount(self.copies).astype(float)
