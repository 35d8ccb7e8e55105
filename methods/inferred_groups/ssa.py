"""Spread Spurious Attribute (Nam et al., ICLR 2022).

Learns the attribute from group-labelled validation rows, labels the training rows with it fold
by fold, and runs Group DRO on the result.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

from bench.data.groups import by_unit, ranks_within
from bench.method import Budget, Fit, Phase, Published
from bench.recipe import Recipe
from bench.support.arrays import Array
from bench.training.task import NetworkTask

from .._group_training import DRO_PRESETS, DRO_SPACES, DROParams, WorstGroups
from .._recipes import GROUP_DRO_IMAGES, merged
from ._attribute_predictor import Attributes, PseudoLabelling
from ._first_stage import FirstStageMethod, FirstStageParams

_FOLDS = 3
_ROUNDS = 10  # after each, the predictor is scored and its thresholds are set anew
_FIRST_IMAGE = {"first_lr": 1e-3, "first_weight_decay": 1e-4, "first_batch_size": 64}
_FIRST_DIGITS = {"first_weight_decay": 1e-4, "first_steps": 200}


class SSAParams(FirstStageParams, DROParams):
    first_steps: int = Field(1000, ge=1, description="updates of each attribute predictor")
    confidence: float = Field(0.95, ge=0, le=1, description="threshold of the smallest group")


class SSA(FirstStageMethod):
    name = "ssa"
    title = "SSA"
    budget = Budget(train=False, val="fit")
    Params = SSAParams
    presets = merged(
        DRO_PRESETS,
        {
            "features": {"first_lr": 1e-2, "first_weight_decay": 1e-4, "first_steps": 500},
            "waterbirds": {**_FIRST_IMAGE, "batch_size": 64, "first_steps": 1000},
            "celeba": {**_FIRST_IMAGE, "batch_size": 64, "first_steps": 45_000},
            "multinli": {"first_steps": 30_000},
            "civilcomments": {"first_steps": 30_000},
            "cmnist-mini": {
                **_FIRST_DIGITS,
                "weight_decay": 0.0011,
                "eta": 0.0082,
                "adjustment": 4,
            },
            "cmnist-s": {**_FIRST_DIGITS, "weight_decay": 0.11, "eta": 0.005, "adjustment": 4},
        },
    )
    spaces = DRO_SPACES
    published = Published(stage1=GROUP_DRO_IMAGES)
    own_sampler = True

    def first_phase(self, recipe: Recipe) -> Phase:
        first = self.params.first_recipe(recipe, epochs=min(_ROUNDS, self.params.first_steps))
        settings = first.identity() | self.params.model_dump(include={"first_steps", "confidence"})
        return Phase("attributes", settings, lambda task: self.infer_attributes(task, first))

    def fit(self, task: NetworkTask) -> Fit:
        found = task.cached(*self.first_phase(task.recipe))
        groups = found["attributes"] + task.train.y * (found["attributes"].max() + 1)
        # The predictors were fitted on target, so only val can judge the result.
        trained = task.train_network(
            WorstGroups(groups, self.params, task.device),
            lambda network: task.worst_group(task.val, network.predict(task.val.inputs)),
        )
        flags = ["an attribute predictor diverged"] if found["diverged"].any() else []
        if len(np.unique(groups)) == len(np.unique(task.train.y)):
            flags.append("the inferred groups are just the classes")
        fit = trained.as_fit(*flags, attribute_accuracy=found["scores"].tolist())
        return replace(fit, selected_on=task.val)

    def infer_attributes(self, task: NetworkTask, recipe: Recipe) -> dict[str, Array]:
        """Each training row's attribute, from a predictor that never saw the row."""
        attributes = Attributes(task.validation, task.n_classes)
        rank = partial(ranks_within, rng=task.rng("folds"))
        folds = by_unit(rank, np.zeros_like(task.train.y), task.train.units) % _FOLDS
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
