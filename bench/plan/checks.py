"""What would stop a run, and what a reader of its scores should know."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bench.data import Outline
from bench.data.cautions import absent_classes, sparse_groups
from bench.data.checks import check_two_classes
from bench.data.text import TextInputs
from bench.errors import BenchError
from bench.inputs import ArrayInputs
from bench.method import Budget, LastLayerMethod
from bench.plan.workspace import Setup, Workspace
from bench.protocol import AUTHORS_HELDOUT
from bench.recipe import SMALL_MODELS, Recipe
from bench.store.config import Run
from bench.support import progress
from bench.support.arrays import digest
from bench.training.models.build import check_backbone
from bench.training.models.weight_files import is_safetensors


def check_run(run: Run, workspace: Workspace) -> None:
    """Raise now what would stop this run later, and pass on its warnings."""
    setup = workspace.set_up(run)
    method, recipe, allocation = setup.method, setup.recipe, setup.allocation
    data = allocation.data
    warn_about(setup)
    if method.budget.train and data.train.groups is None:
        raise BenchError(
            f"{method.name} needs the training rows' group labels, and {run.config.dataset} "
            "has none. Add them (train_g, or the data.group columns), or leave the method out."
        )
    outline = data.outline()
    if setup.frozen:
        width = checked_size(setup.frozen.recipe, outline, data.fingerprint, workspace)[0]
        outline = replace(outline, sample=ArrayInputs(np.zeros((1, width), np.float32)))
    if recipe is None:
        return
    if isinstance(method, LastLayerMethod) and method.uses_heldout and method.needs_heldout:
        name = f"The held-out set (stage1.heldout={recipe.heldout:g})"
        check_two_classes(name, allocation.train.y[allocation.heldout])
    checked_size(recipe, outline, data.fingerprint, workspace)
    method.check(recipe, outline)


def check_adjusted(base: Run, budget: Budget, workspace: Workspace) -> None:
    setup = workspace.set_up(base)
    if setup.allocation.conditions.shared_target and setup.allocation.budget.val == "fit":
        raise BenchError(
            f"With data.shared_target, {base.config.method} fits every validation row, and an "
            "adjustment needs rows that it did not fit. Drop one of the two."
        )
    warn_about(setup.with_budget(budget))


def checked_size(
    recipe: Recipe, outline: Outline, data: str, workspace: Workspace
) -> tuple[int, int]:
    """The network's width, and its weights' bytes."""
    key = digest(data, recipe.backbone().model_dump(), recipe.pieces, recipe.keep_statistics)
    if key not in workspace.sizes:
        workspace.sizes[key] = check_backbone(recipe, outline.sample, outline.n_classes)
    return workspace.sizes[key]


def warn_about(setup: Setup) -> list[str]:
    data = setup.allocation.data
    warnings = setup.dataset.differences(data) + data.leaks() + setup.allocation.check()
    warnings += sparse_groups("test", data.test.membership(), data.group_names)
    if setup.recipe and setup.recipe.heldout and getattr(setup.method, "uses_heldout", False):
        warnings += _heldout_warnings(setup, setup.recipe)
    frozen = setup.frozen
    source, recipe = (
        (frozen.extracted or frozen.data, frozen.recipe) if frozen else (data, setup.recipe)
    )
    if (
        recipe
        and recipe.model not in SMALL_MODELS
        and isinstance(texts := source.train.inputs, TextInputs)
    ):
        warnings += texts.cautions(recipe)
    for warning in warnings:
        progress.warn(f"{setup.run.config.dataset}: {warning}")
    return warnings


def _heldout_warnings(setup: Setup, recipe: Recipe) -> list[str]:
    allocation, data = setup.allocation, setup.allocation.data
    warnings = absent_classes(
        "the held-out set", data.train.y[allocation.heldout], data.class_names
    )
    if allocation.on_features:
        warnings.append(
            f"{setup.run.config.method_title} reweights only {100 * recipe.heldout:g}% of train "
            "(stage1.heldout), as it needs the rest for a first model."
        )
    # Only the authors' files, which are not safetensors, are known to fit their splits.
    authors_rows = (allocation.fixed_splits or recipe.fixed) and recipe.heldout == AUTHORS_HELDOUT
    if recipe.checkpoint and (not authors_rows or is_safetensors(Path(recipe.checkpoint))):
        warnings.append(
            "stage1.checkpoint may have been trained on the held-out rows. With the GSR "
            "authors' checkpoints, set stage1.fixed=true and leave stage1.heldout as it is."
        )
    return warnings
