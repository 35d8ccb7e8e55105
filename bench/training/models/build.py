"""Builds the network that a recipe names."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d

from bench.data.text import TokenInputs
from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs
from bench.recipe import SMALL_MODELS, Recipe
from bench.support.arrays import IntArray, derive_seed
from bench.training.devices import seeded
from bench.training.models.catalogue import pretrained_featurizer
from bench.training.models.forest import Forest
from bench.training.models.lora import adapt
from bench.training.models.tuning import check_pieces
from bench.training.models.weight_files import is_ours, load_exactly, read_state_dict
from bench.training.network import Network
from bench.training.tensor_files import prefixed

_MLP_WIDTH = 128
_ROUNDING = 1e-3


def build_network(
    recipe: Recipe, inputs: Inputs, n_outputs: int, seed: int, y: IntArray | None = None
) -> Network:
    """On the CPU: `recipe.checkpoint`, or initial weights that depend on the seed alone.

    `inputs` and `y` are the training rows', whose centre and scale a model of features adopts.
    """
    checkpoint = recipe.local_files().get("checkpoint")
    start = recipe if checkpoint is None or recipe.lora else recipe.updated(weights="random")
    with seeded(derive_seed(seed, "initial weights")):
        featurizer, width = _featurizer(
            start, inputs, n_outputs, y if recipe.centre == "classes" else None
        )
        network = Network(featurizer, width, n_outputs, recipe)
    if recipe.model == "linear":
        # The fit is convex, and on a small table too short to forget a random start.
        for parameter in network.classifier.parameters():
            nn.init.zeros_(parameter)
    if checkpoint is not None:
        _load_checkpoint(network, checkpoint)
    return network


def check_backbone(recipe: Recipe, inputs: Inputs, n_outputs: int) -> tuple[int, int]:
    """Raise now whatever would stop this network. Returns its width, and its weights' bytes."""
    sample = inputs.take(np.arange(1))
    network = build_network(recipe, sample, n_outputs, seed=0)
    check_reads(network, sample)
    check_pieces(network, recipe)
    return network.classifier.in_features, sum(own.nbytes for own in network.state_dict().values())


def check_reads(network: Network, inputs: Inputs) -> None:
    """That it reads the first row, and gives the same features twice."""
    recipe, sample = network.recipe, inputs.take(np.arange(1))
    try:
        first, second = (next(network.feature_blocks(sample)) for _ in range(2))
    except (RuntimeError, AssertionError, ValueError, IndexError, TypeError) as error:
        raise BenchError(
            f"stage1.model={recipe.model} cannot read these inputs ({str(error)[:200]}). "
            "Choose another model, or change stage1.image_size or stage1.max_length."
        ) from None
    if np.linalg.norm(first - second) > _ROUNDING * np.linalg.norm(first):
        raise BenchError(
            f"{recipe.model} gives other features each time that it reads a row, so no result "
            "would repeat. Switch off what is random in its config.json, or choose another model."
        )


def _featurizer(
    recipe: Recipe, inputs: Inputs, n_outputs: int, y: IntArray | None
) -> tuple[nn.Module, int]:
    if recipe.model in SMALL_MODELS:
        if "weights" in recipe.local_files():
            raise BenchError(f"{recipe.model} takes no stage1.weights; use stage1.checkpoint.")
        if recipe.model == "trees" and isinstance(inputs, ArrayInputs):
            return Forest(n_outputs), n_outputs
        return _small_featurizer(recipe.model, inputs, y)
    if isinstance(inputs, ArrayInputs):
        raise _unsuitable(recipe.model, inputs)
    featurizer = pretrained_featurizer(recipe, inputs.kind)
    if inputs.kind == "text":
        featurizer.check(recipe, pretokenised=isinstance(inputs, TokenInputs))
    if recipe.lora and not recipe.frozen:
        adapt(featurizer, recipe)
    return featurizer, featurizer.width


def _small_featurizer(model: str, inputs: Inputs, y: IntArray | None) -> tuple[nn.Module, int]:
    if model == "tiny-cnn" and inputs.kind == "image":
        channels = inputs.array.shape[1] if isinstance(inputs, ArrayInputs) else 3
        return TinyCNN(channels), TinyCNN.width
    if model == "tiny-cnn" or not isinstance(inputs, ArrayInputs):
        raise _unsuitable(model, inputs)
    scaler = Standardise(inputs, y)
    width = len(scaler.mean)
    if model in ("linear", "logistic"):
        return scaler, width
    return nn.Sequential(scaler, nn.Linear(width, _MLP_WIDTH), nn.ReLU()), _MLP_WIDTH


def _unsuitable(model: str, inputs: Inputs) -> BenchError:
    suitable = {
        "features": "logistic, trees, linear or mlp",
        "image": "tiny-cnn, or for image files a pretrained model",
        "text": "a transformers encoder",
    }
    return BenchError(f"stage1.model={model} cannot read this data. Use {suitable[inputs.kind]}.")


def _load_checkpoint(network: Network, path: Path) -> None:
    state = read_state_dict(path, network)
    split_state = getattr(network.featurizer, "split_state", None)
    if split_state is not None and not is_ours(state):
        body, head = split_state(state)
        state = prefixed("featurizer.model.", body) | prefixed("classifier.", head)
    load_exactly(network, state, path, network.recipe.model)


class TinyCNN(nn.Module):
    """Two convolutions; with the head, three layers and 4,554 parameters on coloured digits."""

    width = 24 * 4 * 4

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(channels, 16, 3, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(16, 24, 3, stride=2, padding=1),
            nn.ReLU(),
        )

    def forward(self, images: Tensor) -> Tensor:
        maps = self.layers(images)
        if maps.shape[2:] != (4, 4):
            maps = adaptive_avg_pool2d(maps, 4)
        return maps.flatten(1)


class Standardise(nn.Module):
    """Fixed scaling, so that one learning rate suits features in any unit.

    With `y`, the centre is the mean of the class means. Beside many weights the bias barely
    moves, so the boundary stays near the centre, and the rows' mean lies in the largest class.
    """

    mean: Tensor
    deviation: Tensor

    def __init__(self, inputs: ArrayInputs, y: IntArray | None) -> None:
        super().__init__()
        x = inputs.array.reshape(len(inputs), -1)
        deviation = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0, dtype=np.float64), 1)
        parts = [x] if y is None else (x[y == label] for label in np.unique(y))
        mean = np.mean([part.mean(axis=0, dtype=np.float64) for part in parts], axis=0)
        self.register_buffer("mean", torch.from_numpy(mean).float())
        self.register_buffer("deviation", torch.from_numpy(deviation).float())

    def forward(self, x: Tensor) -> Tensor:
        return (x.flatten(1) - self.mean) / self.deviation
