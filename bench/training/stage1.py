"""A seed's ERM backbone and its features, each made once and cached."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bench.data import Split
from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs
from bench.predictor import LinearHead
from bench.protocol import Allocation
from bench.recipe import SMALL_MODELS, Recipe
from bench.support import progress
from bench.support.arrays import BoolArray, FloatArray, digest
from bench.support.cache import RESUME, Cache
from bench.support.files import atomic, path_digest, read_arrays, write_arrays
from bench.task import Stage1
from bench.training.devices import repeatable
from bench.training.loop import train
from bench.training.models.build import build_network
from bench.training.network import Network
from bench.training.steering import Steering
from bench.training.tensor_files import read_tensors, write_tensors

MODEL_FILE = "model.safetensors"
_EARLY_PERCENTS = (10, 20, 50)


@dataclass(frozen=True, eq=False)
class Backbone:
    """ERM on the train rows that are not held out, kept at its last step."""

    allocation: Allocation
    recipe: Recipe
    cache: Cache

    def key(self) -> dict[str, Any]:
        """Everything that shapes the network and its features."""
        allocation, rows = self.allocation, self._trained_on
        return {
            "data": allocation.data.fingerprint,
            "rows": digest(self._heldout, rows, allocation.train.y[rows]),
            "recipe": self.recipe.identity(),
            "seed": allocation.seed if self.recipe.checkpoint is None else None,
        }

    def is_cached(self) -> bool:
        return self.cache.has("features", self.key())

    def network(self, device: torch.device) -> Network:
        folder = self.network_folder(device)
        network = self._untrained()
        network.load_state_dict(read_tensors(folder / MODEL_FILE)[0])
        return network.to(device).eval()

    def provenance(self) -> dict[str, str | None]:
        """Where the weights are, and their hash: trained again, they can come out different."""
        path = self.cache.folder("network", self.key()) / MODEL_FILE
        content = path_digest(path) if path.is_file() else None
        return {"backbone": path.parent.name, "backbone_sha256": content}

    def network_folder(self, device: torch.device) -> Path:
        return self.cache.get("network", self.key(), lambda folder: self._train(folder, device))

    def features(self, device: torch.device) -> tuple[dict[str, Split], Stage1]:
        """The data's splits as memory-mapped features; `train` is the held-out rows."""
        with repeatable(single_thread=self.recipe.model in SMALL_MODELS):
            folder = self.cache.get("features", self.key(), lambda new: self._extract(new, device))
        splits = {
            name: replace(split, inputs=ArrayInputs(np.load(folder / f"{name}.npy", mmap_mode="c")))
            for name, split in self._splits().items()
            if len(split)
        }
        stored = read_arrays(folder / "stage1.npz")
        head = LinearHead(stored.pop("weight"), stored.pop("bias"))
        return splits, Stage1(head, {int(percent): logits for percent, logits in stored.items()})

    @property
    def _heldout(self) -> BoolArray:
        # A whole-network method's first stage holds out nothing.
        return self.allocation.heldout & (self.recipe.heldout > 0)

    @property
    def _trained_on(self) -> BoolArray:
        return self.allocation.trainable & ~self._heldout

    def _splits(self) -> dict[str, Split]:
        return self.allocation.data.splits | {"train": self.allocation.labelled(self._heldout)}

    def _rows(self) -> Split:
        return self.allocation.train.take(self._trained_on).without_groups()

    def _untrained(self) -> Network:
        allocation = self.allocation
        inputs, n_classes = self._rows().inputs, allocation.data.n_classes
        return build_network(self.recipe, inputs, n_classes, allocation.seed)

    def _train(self, folder: Path, device: torch.device) -> None:
        data, seed = self.allocation.data, self.allocation.seed
        network = self._untrained().to(device)
        early = _EarlyLogits([split.inputs for split in (data.val, data.target) if split])
        if self.recipe.checkpoint is None:
            resume_file, label = folder / f"{RESUME}.safetensors", f"backbone, seed {seed}"
            log = train(network, self._rows(), self.recipe, seed, early, None, resume_file, label)
            if log.diverged:
                raise BenchError(
                    f"Stage 1 diverged in epoch {len(log.losses) + 1} with lr={self.recipe.lr:g}. "
                    "Lower the learning rate."
                )
        write_tensors(folder / MODEL_FILE, network.state_dict(), {})
        logits = {percent: part.cpu().numpy() for percent, part in early.state.items()}
        write_arrays(folder / "early.npz", logits)

    def _extract(self, folder: Path, device: torch.device) -> None:
        network = self.network(device)
        head = network.head()
        for name, split in self._splits().items():
            if len(split):
                shape = (len(split), head.weight.shape[1])
                _write_features(folder / f"{name}.npy", network.feature_blocks(split.inputs), shape)
        early = read_arrays(self.cache.folder("network", self.key()) / "early.npz")
        write_arrays(folder / "stage1.npz", {"weight": head.weight, "bias": head.bias, **early})


class _EarlyLogits(Steering):
    """Plain ERM that notes its validation logits on the way, for methods that compare them."""

    def __init__(self, validation: list[Inputs]) -> None:
        super().__init__()
        self.validation = validation

    def after_update(self, network: Network, fraction_done: float) -> None:
        for percent in _EARLY_PERCENTS:
            if fraction_done >= percent / 100 and str(percent) not in self.state:
                logits = np.concatenate([network.logits(inputs) for inputs in self.validation])
                self.state[str(percent)] = torch.from_numpy(logits).float()


def _write_features(path: Path, blocks: Iterable[FloatArray], shape: tuple[int, int]) -> None:
    # Appended rather than mapped: on a full disk, writing to a map kills the process.
    header = {"descr": "<f4", "fortran_order": False, "shape": shape}
    with (
        atomic(path) as temporary,
        temporary.open("wb") as file,
        progress.track(f"features of {path.stem}", shape[0]) as advance,
    ):
        np.lib.format.write_array_header_1_0(file, header)
        for block in blocks:
            if not np.isfinite(block).all():
                raise BenchError(
                    f"The backbone gives NaN or infinite features on {path.stem}. "
                    "Lower stage1.lr, or check stage1.checkpoint."
                )
            file.write(block.astype("<f4").tobytes())
            advance(len(block))
