"""Writes a finished run's features as a feature file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from bench.api.export.origins import cached_network, load_data, run_of
from bench.data import Split
from bench.errors import BenchError
from bench.inputs import ArrayInputs
from bench.plan.workspace import Setup, Workspace
from bench.store.results import Result, Store
from bench.support import progress
from bench.support.arrays import Array
from bench.support.files import check_new_file, write_arrays
from bench.training.devices import repeatable
from bench.training.models.build import build_network
from bench.training.tensor_files import MODEL_FILE, read_tensors


def export_features(
    result: Result, store: Store, path: Path, data_root: Path | None, device: torch.device
) -> None:
    if path.suffix != ".npz":
        raise BenchError(f"A feature file's name must end in .npz, and {path} does not.")
    check_new_file(path)
    for key in ("backbone", "frozen_backbone"):
        cached_network(result, store, key)
    run = run_of(result, data_root)
    load_data(run, store)  # names the cause if the data has changed
    setup = Workspace(store).set_up(run).on_frozen_features(device)
    data, splits = setup.allocation.data, _features(setup, result.folder, device)
    if n_unlabelled := sum((~own.labelled).sum() for own in splits.values()):
        progress.warn(f"{n_unlabelled:,} rows of val and test lack a group, and are left out.")
        splits = {name: own.take(own.labelled) for name, own in splits.items()}
    one_group_a_row = all(
        (s.groups.sum(1) == 1).all() for s in splits.values() if s.groups is not None
    )
    arrays: dict[str, Array] = {
        "class_names": np.array(data.class_names),
        "group_names": np.array(data.group_names),
    }
    for name, split in splits.items():
        ids = split.rows if split.ids is None else split.ids
        arrays |= {f"{name}_x": split.x, f"{name}_y": split.y}
        arrays[f"{name}_ids"] = ids.astype(str) if ids.dtype.hasobject else ids
        if split.units is not None:
            arrays[f"{name}_unit"] = split.units
        if split.attributes is not None:
            arrays[f"{name}_a"] = split.attributes
        if split.groups is not None:
            arrays[f"{name}_g"] = split.groups.argmax(1) if one_group_a_row else split.groups
    write_arrays(path, arrays)


def _features(setup: Setup, folder: Path, device: torch.device) -> dict[str, Split]:
    """With the data's own labels, whatever the run's budget or label noise."""
    allocation, data = setup.allocation, setup.allocation.data
    if allocation.on_features or setup.recipe is None:
        return data.splits
    if backbone := setup.backbone:
        if not allocation.heldout.any():
            raise BenchError(
                "This run held no training row out of stage 1, and a feature file's train is "
                "the held-out set. Export a run with stage1.heldout above 0."
            )
        splits, _ = backbone.features(device)
        return splits | {
            "train": replace(data.train.take(allocation.heldout), inputs=splits["train"].inputs)
        }
    progress.warn("This network was trained on the file's train rows, so they are not held out.")
    # Adapters are stored without the weights that they adapt.
    recipe = (
        setup.recipe
        if setup.recipe.lora
        else setup.recipe.updated(weights="random", checkpoint=None)
    )
    network = build_network(recipe, data.train.inputs, data.n_classes, seed=0)
    network.load_state_dict(read_tensors(folder / MODEL_FILE)[0])
    with repeatable(device):
        return {
            name: replace(split, inputs=ArrayInputs(network.to(device).features(split.inputs)))
            for name, split in data.splits.items()
        }
