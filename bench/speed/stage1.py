"""Stage 1 beside the loops that one would write for it: extracting features, and training."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from bench.data import Split
from bench.inputs import Batch, Inputs
from bench.recipe import Recipe
from bench.speed.checks import Figure
from bench.support import progress
from bench.training.devices import has_bfloat16, repeatable
from bench.training.loader import in_batches
from bench.training.loop import train
from bench.training.models.build import build_network
from bench.training.network import Network
from bench.training.stage1 import Snapshots

T = TypeVar("T")
_ROWS = {"image": 256, "text": 2048}
_TRAINING_BATCHES = {"image": 8, "text": 24}
_USUAL_BATCH = 64


def measure_stage1(
    split: Split, n_classes: int, recipe: Recipe, scale: float, device: torch.device
) -> Iterator[Figure]:
    def first(rows: float) -> Split:
        return split.take(np.arange(min(len(split), max(2, round(rows * scale)))))

    def network(**changes: Any) -> Network:
        return build_network(recipe.updated(**changes), split.inputs, n_classes, 0).to(device)

    kind = split.inputs.kind
    with repeatable(device):
        progress.note(f"Measuring features: {recipe.model}")
        yield from _extraction(network, first(_ROWS[kind]).inputs)
        progress.note(f"Measuring training: {recipe.model}")
        yield from _training(network, first(_TRAINING_BATCHES[kind] * recipe.batch_size))


def _extraction(build: Callable[..., Network], inputs: Inputs) -> Iterator[Figure]:
    network = build(features="float32").eval()
    _usual_features(network, inputs.take(np.arange(2)))  # loads the libraries
    expected, usual = _timed(lambda: _usual_features(network, inputs))
    yield Figure("features: rows a second, usual loop", len(inputs) / usual)
    limits = {"float32": 1 / 2, "bf16": 1 / 4}
    if not has_bfloat16(network.device):
        del limits["bf16"]
    for precision, limit in limits.items():
        network.recipe = network.recipe.updated(features=precision)
        found, seconds = _timed(lambda: network.features(inputs))
        error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        yield Figure(f"features: rows a second, {precision}", len(inputs) / seconds)
        yield Figure(f"features: time / usual loop, {precision}", seconds / usual, limit)
        yield Figure(f"features: relative error, {precision}", float(error))


def _training(build: Callable[..., Network], split: Split) -> Iterator[Figure]:
    """One epoch. Ours also writes stage 1's snapshots and checkpoint, as it does in a run."""
    _plain_epoch(build(), split.take(np.arange(2)))
    theirs = build()
    _, plain = _timed(lambda: _plain_epoch(theirs, split))
    yield Figure("training: rows a second, plain loop", len(split) / plain)
    tuned = split.inputs.kind == "image" and theirs.device.type == "cpu"
    limits = {"off": 1 / 1.5, "bf16": 1 / 2.5} if tuned else {"off": 1.1, "bf16": 1.1}
    if not has_bfloat16(theirs.device):
        del limits["bf16"]
    for amp, limit in limits.items():
        ours, suffix = build(epochs=1, amp=amp), ", bf16" * (amp == "bf16")
        with tempfile.TemporaryDirectory() as folder:
            steering = Snapshots(lambda percent, own: own.save(Path(folder, str(percent))))
            resume = Path(folder, "resume.safetensors")
            _, seconds = _timed(partial(train, ours, split, ours.recipe, 0, steering, None, resume))
        yield Figure(f"training: rows a second{suffix or ', float32'}", len(split) / seconds)
        yield Figure(f"training: time / plain loop{suffix}", seconds / plain, limit)


@torch.no_grad()
def _usual_features(network: Network, inputs: Inputs) -> np.ndarray:
    batches = in_batches(np.arange(len(inputs)), _USUAL_BATCH)
    loaded = (_usual_batch(network, inputs, rows) for rows in batches)
    return torch.cat([network.featurizer(batch).cpu() for batch in loaded]).numpy()


def _plain_epoch(network: Network, split: Split) -> float:
    recipe, parameters = network.recipe, network.train().parameters()
    options = {"lr": recipe.lr, "weight_decay": recipe.weight_decay}
    optimizer = (
        torch.optim.AdamW(parameters, **options)  # type: ignore[arg-type]
        if recipe.optimizer == "adamw"
        else torch.optim.SGD(parameters, momentum=recipe.momentum, **options)  # type: ignore[arg-type]
    )
    for rows in in_batches(np.random.default_rng(0).permutation(len(split)), recipe.batch_size):
        y = torch.from_numpy(split.y[rows]).to(network.device)
        loss = cross_entropy(network(_usual_batch(network, split.inputs, rows, recipe.augment)), y)
        optimizer.zero_grad()
        loss.backward()
        if recipe.clip is not None:
            torch.nn.utils.clip_grad_norm_(network.parameters(), recipe.clip)
        optimizer.step()
    return loss.item()  # waits for the device


def _usual_batch(
    network: Network, inputs: Inputs, rows: np.ndarray, augment: bool = False
) -> Batch:
    """PIL and torchvision's transforms, or the tokenizer, in this process and in row order."""
    batch = inputs.batch(rows, network.recipe, augment)
    if isinstance(batch, torch.Tensor):
        return batch.to(network.device)
    return {name: part.to(network.device) for name, part in batch.items()}


def _timed(action: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    return action(), time.perf_counter() - started
