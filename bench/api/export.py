"""Takes a finished run out of the store: its model, as `bench.load_model` reads it, and its ids."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

from bench import registry
from bench.api.model import DESCRIPTION_FILE, ENCODER_FOLDER, HEAD_FILE
from bench.data import Data
from bench.data.images import ImageInputs
from bench.data.text import TextInputs
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.inputs import ArrayInputs
from bench.store.results import Result, Store
from bench.support.arrays import Array, IntArray
from bench.support.files import path_digest, write_arrays, write_json
from bench.training.stage1 import MODEL_FILE
from bench.training.tensor_files import read_tensors


def export_model(result: Result, store: Store, destination: Path, data_root: Path | None) -> None:
    if destination.exists() and (not destination.is_dir() or any(destination.iterdir())):
        raise BenchError(f"{destination} already exists. Name a new or empty folder.")
    reads = _input_form(result, data_root)
    destination.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=destination.parent, prefix=".export") as temporary:
        folder = Path(temporary) / "model"
        folder.mkdir()
        recipe = result.content["inputs"]["recipe"]
        _copy_weights(result, store, folder)
        if reads["form"] == "text":
            from bench.training.models.text_models import save_without_weights

            save_without_weights(recipe["model"], folder / ENCODER_FOLDER)
        description = {
            "class_names": result.content["class_names"],
            "reads": reads,
            "recipe": result.config.stage1,
            "run": {**result.config.to_json(), "seed": result.seed},
        }
        write_json(folder / DESCRIPTION_FILE, description)
        folder.replace(destination)


def _copy_weights(result: Result, store: Store, folder: Path) -> None:
    own_network, own_head = result.folder / MODEL_FILE, result.folder / HEAD_FILE
    if own_network.is_file():
        state, _ = read_tensors(own_network)
        head = {part: state[f"classifier.{part}"].numpy() for part in ("weight", "bias")}
        write_arrays(folder / HEAD_FILE, head)
        shutil.copyfile(own_network, folder / MODEL_FILE)
        return
    if not own_head.is_file():
        raise BenchError(f"{result.folder} holds neither a network nor a linear head to export.")
    shutil.copyfile(own_head, folder / HEAD_FILE)
    if name := result.content["backbone"]:
        backbone = store.cache.root / name / MODEL_FILE
        if not backbone.is_file() or path_digest(backbone) != result.content["backbone_sha256"]:
            raise BenchError(
                f"This run's backbone, {backbone}, has been deleted or trained again since. Delete "
                f"{result.folder} and repeat its command."
            )
        shutil.copyfile(backbone, folder / MODEL_FILE)


def current_ids(result: Result, rows: IntArray) -> Array | None:
    """The rows' ids now, if the data is still there: correcting an id makes no new run."""
    try:
        ids = _load(result, None)[1].train.ids
    except (BenchError, OSError):
        return None
    return None if ids is None else ids[rows]


def _load(result: Result, data_root: Path | None) -> tuple[Dataset, Data]:
    place, config = result.content["inputs"], result.config
    root = data_root or Path(place["data_root"])
    source = place["source"]
    if data_root and Path(source).is_absolute() and (data_root / Path(source).name).is_file():
        source = str(data_root / Path(source).name)  # a user's file that has moved
    dataset = registry.find_dataset(source)(source, root, config.data)
    data = dataset.load()
    if data.fingerprint != config.fingerprint:
        raise BenchError(f"{config.dataset} has changed since this run. Restore it, or run again.")
    return dataset, data


def _input_form(result: Result, data_root: Path | None) -> dict[str, Any]:
    """How raw rows become the network's inputs, which only the dataset knows."""
    dataset, data = _load(result, data_root)
    inputs = data.train.inputs
    if isinstance(inputs, ArrayInputs):
        encoding = dataset.encoding() if hasattr(dataset, "encoding") else None
        shape = inputs.array.shape[1:]
        return {"form": "array", "shape": shape, "encoding": encoding and encoding.to_json()}
    if inputs.kind == "text":
        n_texts = len(inputs.columns) if isinstance(inputs, TextInputs) else 2
        return {"form": "text", "texts_a_row": n_texts}
    return {"form": "images", "view": inputs.view if isinstance(inputs, ImageInputs) else "square"}
