"""Writes a finished run's model, as `bench.load_model` reads it."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from bench.api.export.origins import cached_network, load_data, run_of
from bench.api.model import DESCRIPTION_FILE, ENCODER_FOLDER, FROZEN_FILE, load_model
from bench.data import Data
from bench.data.images import ImageInputs
from bench.data.text import TextInputs
from bench.data.tokenizers import load_tokenizer
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs
from bench.recipe import Recipe
from bench.store.results import HEAD, PREDICTIONS, Result, Store
from bench.support import hub
from bench.support.extras import require
from bench.support.files import read_arrays, write_arrays, write_json
from bench.training.tensor_files import MODEL_FILE, read_tensors, write_tensors

_ROWS_CHECKED = {"features": 4096, "image": 64, "text": 64}
_MAY_ROUND_OTHERWISE = 0.04  # of those rows, for a network on another device


def export_model(
    result: Result, store: Store, destination: Path, data_root: Path | None, onnx: bool = False
) -> None:
    if onnx:
        require("--format onnx", "onnx", "onnx", "onnxruntime", "onnxscript")
    if destination.exists() and (not destination.is_dir() or any(destination.iterdir())):
        raise BenchError(f"{destination} already exists. Name a new or empty folder.")
    if why := result.content.get("not_saved"):
        raise BenchError(f"{result.config.method}'s model was not saved: {why}.")
    dataset, data = load_data(run_of(result, data_root), store)
    reads = _input_form(dataset, data.train.inputs)
    reads |= {"limits": data.limits} if data.limits else {}
    destination.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=destination.parent, prefix=".export") as temporary:
        folder = Path(temporary) / "model"
        folder.mkdir()
        _copy_weights(result, store, folder)
        if (result.config.stage1 or {}).get("lora"):
            _add_base_weights(Recipe(**result.content["inputs"]["recipe"]), data, folder)
        _copy_configuration(result.content["inputs"]["recipe"], reads["form"], folder)
        description = {
            "class_names": result.content["class_names"],
            "reads": reads,
            "recipe": result.config.stage1,
            "run": {**result.config.to_json(), "seed": result.seed},
            "predictor": result.content.get("predictor"),
            "has_network": (folder / MODEL_FILE).exists(),
        }
        write_json(folder / DESCRIPTION_FILE, description)
        _check_predictions(result, folder, data.test.inputs)
        if onnx:
            from bench.api.export.onnx_graph import write_onnx

            write_onnx(folder, data.test.inputs)
        folder.replace(destination)


def _check_predictions(result: Result, folder: Path, test: Inputs) -> None:
    """An export must be the model that was scored."""
    rows = np.unique(np.linspace(0, len(test) - 1, _ROWS_CHECKED[test.kind], dtype=np.int64))
    scored = read_arrays(result.folder / PREDICTIONS)["test"][rows]
    try:
        differing = (load_model(folder).outputs(test.take(rows))[0] != scored).mean()
    except (AttributeError, KeyError, RuntimeError) as error:
        raise BenchError(f"The saved model of {result.folder} does not load: {error}") from None
    if differing > (_MAY_ROUND_OTHERWISE if result.config.stage1 else 0):
        raise BenchError(
            f"The saved model of {result.folder} disagrees with the scored one on {differing:.1%} "
            "of the test rows checked, so it is not exported. Its predictor must keep all that it "
            "needs in `state`. If an earlier release stored the run, delete it and run it again."
        )


def _copy_weights(result: Result, store: Store, folder: Path) -> None:
    own_network, own_head = result.folder / MODEL_FILE, result.folder / HEAD
    if frozen := cached_network(result, store, "frozen_backbone"):
        shutil.copyfile(frozen, folder / FROZEN_FILE)
    if own_network.is_file():
        state, _ = read_tensors(own_network)
        head = {part: state[f"classifier.{part}"].numpy() for part in ("weight", "bias")}
        write_arrays(folder / HEAD, head)
        shutil.copyfile(own_network, folder / MODEL_FILE)
        return
    if not own_head.is_file():
        raise BenchError(f"{result.folder} holds neither a network nor a head to export.")
    shutil.copyfile(own_head, folder / HEAD)
    if backbone := cached_network(result, store, "backbone"):
        shutil.copyfile(backbone, folder / MODEL_FILE)


def _add_base_weights(recipe: Recipe, data: Data, folder: Path) -> None:
    """A run stores only its adapters, and an export must need nothing else."""
    from bench.training.models.build import build_network

    network = build_network(recipe, data.train.inputs, data.n_classes, seed=0)
    adapters = read_tensors(folder / MODEL_FILE)[0]
    write_tensors(folder / MODEL_FILE, dict(network.named_parameters()) | adapters, {})


def _copy_configuration(recipe: dict[str, Any] | None, form: str, folder: Path) -> None:
    """What a hub model is built from, so that loading it needs no hub."""
    if recipe is None or not (form == "text" or recipe.get("preprocessing")):
        return
    encoder = folder / ENCODER_FOLDER
    encoder.mkdir()
    shutil.copyfile(hub.required_file(recipe["model"], "config.json"), encoder / "config.json")
    if form == "text":
        load_tokenizer(recipe["model"]).save_pretrained(encoder)


def _input_form(dataset: Dataset, inputs: Inputs) -> dict[str, Any]:
    """How raw rows become the network's inputs, which only the dataset knows."""
    if isinstance(inputs, ArrayInputs):
        encoding = dataset.encoding() if hasattr(dataset, "encoding") else None
        shape = inputs.array.shape[1:]
        return {"form": "array", "shape": shape, "encoding": encoding and encoding.to_json()}
    if inputs.kind == "text":
        n_texts = len(inputs.columns) if isinstance(inputs, TextInputs) else 2
        columns = list(getattr(dataset.params, "text", ()))
        return {"form": "text", "texts_a_row": n_texts, "columns": columns}
    if isinstance(inputs, ImageInputs):
        return {"form": "images", "view": inputs.view, "levels": inputs.levels}
    return {"form": "images", "view": "square"}
