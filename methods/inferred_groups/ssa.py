"""Spread Spurious Attribute (Nam et al., ICLR 2022).

Learns the attribute from group-labelled validation rows, labels the training rows with it fold
by fold, and runs Group DRO on the result.
"""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from pydantic import Field

from bench.data.groups import deal_folds
from bench.joined import fit_on_inferred
from bench.method import (
    Budget,
    Fit,
    GroupInference,
    Inferred,
    NetworkMethod,
    Phase,
    Presets,
    Published,
    merged,
)
from bench.recipe import Recipe
from bench.support.arrays import Array
from bench.training.task import NetworkTask

from .._group_training import DRO_PRESETS, DRO_SPACES, DROParams, WorstGroups
from .._recipes import GROUP_DRO_IMAGES, on_digits
from ._attribute_predictor import Attributes, PseudoLabelling
from ._first_stage import FirstStageParams, HasFirstStage

_FOLDS = 3
_ROUNDS = 10  # after each, the predictor is scored and its thresholds are set anew
_FIRST_IMAGE = {"first_lr": 1e-3, "first_weight_decay": 1e-4, "first_batch_size": 64}


class PredictorParams(FirstStageParams):
    first_steps: int = Field(
        1000, ge=1, description="The number of updates of each attribute predictor."
    )
    confidence: float = Field(
        0.95,
        ge=0,
        le=1,
        description="The confidence that a pseudo-label of the smallest group needs.",
    )


class SSAParams(PredictorParams, DROParams):
    pass


class SSAPredictor(HasFirstStage, GroupInference):
    """Class × an attribute that is learned from half of validation, and from unlabelled rows."""

    name = "ssa"
    title = "SSA"
    budget = Budget(train=False, val="fit")
    reads = ("validation attributes",)
    Params = PredictorParams
    presets: ClassVar[Presets] = {
        "features": {"first_lr": 1e-2, "first_weight_decay": 1e-4, "first_steps": 500},
        "waterbirds": {**_FIRST_IMAGE, "first_steps": 1000},
        "celeba": {**_FIRST_IMAGE, "first_steps": 45_000},
        "multinli": {"first_steps": 30_000},
        "civilcomments": {"first_steps": 30_000},
        **on_digits({"first_weight_decay": 1e-4, "first_steps": 200}),
    }
    published = Published(stage1=GROUP_DRO_IMAGES)

    def first_phase(self, recipe: Recipe) -> Phase:
        epochs = min(_ROUNDS, self.params.first_steps)
        first = self.params.first_recipe(recipe.updated(sampler="shuffle"), epochs)
        settings = first.identity() | self.params.model_dump(include={"first_steps", "confidence"})
        return Phase("attributes", settings, lambda task: self.infer_attributes(task, first))

    def finds_attributes(self, n_classes: int) -> bool:
        return True

    def groups(self, found: Mapping[str, Array], task: NetworkTask) -> Inferred:
        attributes, y = found["attributes"], task.train.y
        groups = attributes + y * (attributes.max() + 1)
        flags = ["an attribute predictor diverged"] if found["diverged"].any() else []
        if len(np.unique(groups)) == len(np.unique(y)):
            flags.append("the inferred groups are just the classes")
        details = {"attribute_accuracy": found["scores"].tolist()}
        return Inferred(groups, attributes, flags=flags, details=details)

    def infer_attributes(self, task: NetworkTask, recipe: Recipe) -> dict[str, Array]:
        """Each training row's attribute, from a predictor that never saw the row."""
        attributes = Attributes(task.validation, task.n_classes)
        folds = deal_folds(np.zeros_like(task.train.y), task.train.units, _FOLDS, task.rng("folds"))
        steps = math.ceil(self.params.first_steps / recipe.epochs)
        inferred, scores, diverged = np.zeros_like(task.train.y), [], []
        for fold in np.unique(folds):
            unlabelled, left_out = task.train.take(folds != fold), task.train.take(folds == fold)
            steering = PseudoLabelling(task, unlabelled, attributes, steps, self.params.confidence)
            trained = task.train_network(
                steering,
                steering.end_round,
                split=unlabelled,
                network=task.new_network(recipe, attributes.count),
                phase=f"fold {fold + 1}",
            )
            inferred[folds == fold] = attributes.predict(trained.network, left_out)[0]
            scores.append(max(trained.log.scores, default=0))
            diverged.append(trained.log.diverged)
        return {"attributes": inferred, "scores": np.array(scores), "diverged": np.array(diverged)}


class SSA(HasFirstStage, NetworkMethod):
    name = "ssa"
    title = "SSA"
    budget, reads, version = SSAPredictor.budget, SSAPredictor.reads, SSAPredictor.version
    Params = SSAParams
    presets = merged(
        DRO_PRESETS,
        SSAPredictor.presets,
        {
            "waterbirds": {"batch_size": 64},
            "celeba": {"batch_size": 64},
            "cmnist-mini": {"weight_decay": 0.0011, "eta": 0.0082, "adjustment": 4},
            "cmnist-s": {"weight_decay": 0.11, "eta": 0.005, "adjustment": 4},
        },
    )
    spaces = DRO_SPACES
    published = SSAPredictor.published
    own_sampler = True

    def first_phase(self, recipe: Recipe) -> Phase:
        return SSAPredictor(self.params).first_phase(recipe)

    def fit(self, task: NetworkTask) -> Fit:
        predictor = SSAPredictor(self.params)
        return fit_on_inferred(predictor, predictor.infer(task), task, self._group_dro)

    def _group_dro(self, task: NetworkTask) -> Fit:
        steering = WorstGroups(task.train.group_ids(), self.params, task.device)
        return task.train_network(steering, task.by_worst_group).as_fit()
