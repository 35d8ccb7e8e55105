"""What would stop a run, and what a reader of its scores should know."""

from bench.data.cautions import absent_classes, sparse_groups
from bench.data.checks import check_two_classes
from bench.errors import BenchError
from bench.method import LastLayerMethod
from bench.plan.workspace import Setup, Workspace
from bench.protocol import AUTHORS_HELDOUT
from bench.recipe import Recipe
from bench.store.config import Run
from bench.support import progress
from bench.support.arrays import digest
from bench.training.models.build import check_backbone

_BACKBONE_KEYS = {"model", "weights", "checkpoint", "image_size", "max_length"}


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
    if recipe is None:
        return
    if isinstance(method, LastLayerMethod) and method.uses_heldout and method.needs_heldout:
        name = f"The held-out set (stage1.heldout={recipe.heldout:g})"
        check_two_classes(name, allocation.train.y[allocation.heldout])
    backbone = digest(data.fingerprint, recipe.model_dump(include=_BACKBONE_KEYS))
    if backbone not in workspace.checked_backbones:
        check_backbone(recipe, data.train.inputs, data.n_classes)
        workspace.checked_backbones.add(backbone)
    method.check(recipe, data.outline())


def warn_about(setup: Setup) -> list[str]:
    data = setup.allocation.data
    warnings = setup.dataset.differences(data) + data.leaks() + setup.allocation.check()
    warnings += sparse_groups("test", data.test.membership(), data.group_names)
    if setup.recipe and setup.recipe.heldout and getattr(setup.method, "uses_heldout", False):
        warnings += _heldout_warnings(setup, setup.recipe)
    for warning in warnings:
        progress.warn(f"{setup.run.config.dataset}: {warning}")
    return warnings


def _heldout_warnings(setup: Setup, recipe: Recipe) -> list[str]:
    allocation, data = setup.allocation, setup.allocation.data
    warnings = absent_classes(
        "the held-out set", data.train.y[allocation.heldout], data.class_names
    )
    if data.kind == "features":
        warnings.append(
            f"{setup.run.config.method_title} reweights only {100 * recipe.heldout:g}% of train "
            "(stage1.heldout), as it needs the rest for a first model."
        )
    # Only the authors' files, which are not safetensors, are known to fit their splits.
    authors_rows = allocation.fixed_splits and recipe.heldout == AUTHORS_HELDOUT
    if recipe.checkpoint and (not authors_rows or recipe.checkpoint.endswith(".safetensors")):
        warnings.append(
            "stage1.checkpoint may have been trained on the held-out rows. With the GSR "
            "authors' checkpoints, use --protocol published and leave stage1.heldout as it is."
        )
    return warnings
