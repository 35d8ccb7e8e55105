"""A trained model as a folder that needs neither the run nor its data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.api.arguments import torch_defaults
from bench.api.media import as_images, as_texts
from bench.data.checks import check_features
from bench.data.extremes import clipped
from bench.data.images import ImageInputs
from bench.data.text import TextInputs
from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs
from bench.predictor import LinearHead, Predictor, outputs, softmax
from bench.recipe import Recipe
from bench.sources.tables.encoding import TableEncoding
from bench.store.migrations.records import head_tree
from bench.store.results import HEAD
from bench.support.arrays import FloatArray, IntArray
from bench.support.files import read_arrays, read_json
from bench.training.tensor_files import MODEL_FILE, read_tensors

if TYPE_CHECKING:
    from bench.training.network import Network

DESCRIPTION_FILE = "model.json"
FROZEN_FILE = "frozen.safetensors"
ENCODER_FOLDER = "encoder"  # a hub model's configuration, and its tokenizer
_LINEAR = vars(LinearHead)["_kind"]
Step = Callable[[Any], FloatArray]


@dataclass(frozen=True, eq=False)
class Model:
    """Reads rows in the form it was trained on.

    That is an array of features or small images, a DataFrame with a feature table's columns,
    a list of image paths, or a list of texts or of pairs of texts.
    """

    class_names: tuple[str, ...]
    reads: dict[str, Any]
    _predictor: Predictor
    _steps: tuple[Step, ...]  # each reads the features of the one before
    _networks: tuple["Network", ...] = ()  # of those steps

    def logits(self, rows: Any) -> FloatArray:
        if (logits := self.outputs(self.inputs(rows))[1]) is None:
            raise BenchError("This model gives classes and no scores. Use predict.")
        return logits

    def probabilities(self, rows: Any) -> FloatArray:
        """Rows × classes."""
        return softmax(self.logits(rows))

    predict_proba = probabilities

    def predict(self, rows: Any) -> IntArray:
        """Each row's class, as an index into `class_names`."""
        return self.outputs(self.inputs(rows))[0]

    def inputs(self, rows: Any) -> Inputs:
        return _as_inputs(self.reads, rows)

    def outputs(self, inputs: Inputs) -> tuple[IntArray, FloatArray | None]:
        with torch_defaults():
            for step in self._steps:
                inputs = ArrayInputs(step(inputs))
            return outputs(self._predictor, inputs, len(self.class_names))


def load_model(folder: str | PathLike[str], device: str = "cpu") -> Model:
    """Open what `python -m bench export model` wrote."""
    folder = Path(folder).absolute()
    if not (folder / DESCRIPTION_FILE).is_file():
        raise BenchError(f"{folder} holds no model. Write one with: python -m bench export model")
    description = read_json(folder / DESCRIPTION_FILE)
    return (device == "cpu" and _linear(folder, description)) or load_with_torch(folder, device)


def _linear(folder: Path, description: dict[str, Any]) -> Model | None:
    """A linear model of features needs no torch, which takes seconds and 600 MB to import."""
    recipe, arrays = description["recipe"], read_arrays(folder / HEAD)
    tree = description.get("predictor") or head_tree(arrays)
    if tree["predictor"] != _LINEAR or (recipe and recipe["model"] not in ("linear", "logistic")):
        return None
    steps: list[Step] = []
    if recipe and description.get("has_network", True):
        state = read_tensors(folder / MODEL_FILE, "numpy")[0]
        mean, deviation = state["featurizer.mean"], state["featurizer.deviation"]
        steps.append(lambda rows: (rows.array.reshape(len(rows), -1) - mean) / deviation)
    head = LinearHead(arrays["weight"], arrays["bias"])
    return Model(tuple(description["class_names"]), description["reads"], head, tuple(steps))


def load_with_torch(folder: Path, device: str) -> Model:
    from bench.training.devices import repeatable, resolve_device
    from bench.training.models.build import build_network
    from bench.training.predictor_files import unpack

    def features(network: "Network", inputs: Inputs) -> FloatArray:
        with repeatable(network.device):
            return network.features(inputs)

    description = read_json(folder / DESCRIPTION_FILE)
    reads, names = description["reads"], tuple(description["class_names"])
    sample, where = _placeholder(reads), resolve_device(device)
    networks: list[Network] = []

    def new_network(n_outputs: int, model: str | None = None) -> "Network":
        if recipe is None:
            raise BenchError("This model holds a network that no recipe of its run describes.")
        with torch_defaults():
            own = recipe.updated(model=model or recipe.model)
            return build_network(own, sample, n_outputs, seed=0).to(where)

    def load(file: str, n_outputs: int) -> None:
        networks.append(new_network(n_outputs))
        networks[-1].load_state_dict(read_tensors(folder / file)[0])

    recipe = None
    if description["recipe"] is not None:
        recipe = Recipe(**description["recipe"]).updated(
            weights="random", checkpoint=None, workers=0
        )
        if reads["form"] == "text" or recipe.preprocessing:
            recipe = recipe.updated(model=str(folder / ENCODER_FOLDER))
    if recipe and recipe.frozen:
        load(FROZEN_FILE, 1)
        sample = ArrayInputs(np.zeros((1, networks[0].classifier.in_features), np.float32))
        recipe = recipe.on_features()
    if recipe and description.get("has_network", True):
        load(MODEL_FILE, len(names))
    arrays = read_arrays(folder / HEAD)
    tree = description.get("predictor") or head_tree(arrays)
    steps = tuple(partial(features, network) for network in networks)
    return Model(names, reads, unpack(tree, arrays, new_network), steps, tuple(networks))


def _placeholder(reads: dict[str, Any]) -> Inputs:
    """Inputs of the right form, from which a network takes its shape."""
    if reads["form"] == "array":
        return ArrayInputs(np.zeros((1, *reads["shape"]), np.float32))
    return TextInputs([""]) if reads["form"] == "text" else ImageInputs(Path(), np.array([""]))


def _as_inputs(reads: dict[str, Any], rows: Any) -> Inputs:
    if isinstance(rows, str | PathLike) or not len(rows):
        raise BenchError("Give the model a list of one or more rows.")
    if reads["form"] == "images":
        # Without levels, the model was trained on images as they are stored.
        return replace(as_images(rows), view=reads["view"], levels=reads.get("levels"))
    if reads["form"] == "text":
        return as_texts(rows, reads["texts_a_row"])
    if reads["encoding"] is not None:
        if not hasattr(rows, "columns"):
            raise BenchError("This model was trained on a table. Give it a pandas DataFrame.")
        rows = TableEncoding.from_json(reads["encoding"]).transform(rows)
    x, shape = np.asarray(rows), tuple(reads["shape"])
    if x.shape[1:] != shape:
        raise BenchError(f"Each row must have shape {shape}, but the rows have shape {x.shape}.")
    limits = {int(column): own for column, own in reads.get("limits", {}).items()}
    flat = clipped(check_features("rows", x.reshape(len(x), -1)), limits)
    return ArrayInputs(flat.reshape(x.shape))
