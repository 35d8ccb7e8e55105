"""A seed's ERM backbone and its features."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bench.data import Split
from bench.errors import BenchError
from bench.inputs import ArrayInputs
from bench.predictor import LinearHead
from bench.protocol import Allocation
from bench.recipe import SMALL_MODELS, SOLVED_MODELS, Recipe
from bench.support.arrays import Array, BoolArray, FloatArray, digest
from bench.support.cache import RESUME, Cache
from bench.support.files import path_digest, read_arrays, write_arrays
from bench.task import Stage1
from bench.training.devices import repeatable
from bench.training.feature_files import resume_for, write_features
from bench.training.loop import train
from bench.training.models.build import build_network
from bench.training.network import Network
from bench.training.solved.rounds import by_log_loss, solve
from bench.training.steering import Steering
from bench.training.tensor_files import MODEL_FILE, read_tensors

_FIXED_SEED = 1
EARLY_PERCENTS = (10, 20, 50)


class Diverged(BenchError):
    pass


@dataclass(frozen=True, eq=False)
class FirstNetwork:
    """ERM on the train rows that are not held out, kept at its last step. It writes nothing."""

    allocation: Allocation
    recipe: Recipe

    def network(self, device: torch.device) -> Network:
        return self._in_memory(device)[0]

    def features(self, device: torch.device) -> tuple[dict[str, Split], Stage1]:
        """The data's splits as features; `train` is the held-out rows."""
        with repeatable(device, single_thread=self.recipe.model in SMALL_MODELS):
            network, early = self._in_memory(device)
            x = {name: network.features(own.inputs) for name, own in self._splits().items()}
            return self._with(x), Stage1(network.head(), early, self._moments(network))

    def _in_memory(self, device: torch.device) -> tuple[Network, dict[int, FloatArray]]:
        if "trained" not in vars(self):
            early: dict[int, FloatArray] = {}
            steering = Snapshots(lambda n, own: early.update({n: self._validation_logits(own)}))
            vars(self)["trained"] = self._trained(device, steering, None), early
        return vars(self)["trained"]

    @property
    def _seed(self) -> int:
        return _FIXED_SEED if self.recipe.fixed else self.allocation.seed

    @property
    def _heldout(self) -> BoolArray:
        # A whole-network method's first stage holds out nothing.
        return self.allocation.heldout & (self.recipe.heldout > 0)

    @property
    def _trained_on(self) -> BoolArray:
        return self.allocation.trainable & ~self._heldout

    def _splits(self) -> dict[str, Split]:
        splits = self.allocation.data.splits | {"train": self.allocation.labelled(self._heldout)}
        return {name: split for name, split in splits.items() if len(split)}

    def _with(self, x: Mapping[str, FloatArray]) -> dict[str, Split]:
        return {
            name: replace(own, inputs=ArrayInputs(x[name])) for name, own in self._splits().items()
        }

    def _rows(self) -> Split:
        return self.allocation.train.take(self._trained_on).without_groups()

    def _untrained(self) -> Network:
        rows, n_classes = self._rows(), self.allocation.data.n_classes
        return build_network(self.recipe, rows.inputs, n_classes, self._seed, rows.y)

    def _trained(self, device: torch.device, early: Steering, resume_file: Path | None) -> Network:
        seed, network = self._seed, self._untrained().to(device)
        if self.recipe.checkpoint is None and self.recipe.model in SOLVED_MODELS:
            rule = by_log_loss(self.allocation.data.val)
            solve(network, self._rows(), self.recipe, seed, early, rule)
        elif self.recipe.checkpoint is None:
            label = f"backbone, seed {seed}"
            log = train(network, self._rows(), self.recipe, seed, early, None, resume_file, label)
            if log.diverged:
                raise Diverged(
                    f"Stage 1 diverged in epoch {len(log.losses) + 1} with lr={self.recipe.lr:g}. "
                    "Lower the learning rate."
                )
        return network

    def _moments(self, network: Network) -> FloatArray | None:
        asked = self.recipe.moments
        return moments_of(network.feature_blocks(self._rows().inputs)) if asked else None

    def _validation_logits(self, network: Network) -> FloatArray:
        data = self.allocation.data
        parts = [network.logits(split.inputs) for split in (data.val, data.target) if split]
        return np.concatenate(parts).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Backbone(FirstNetwork):
    """The same network and features, each made once and cached."""

    cache: Cache
    early: bool = False  # whether its early checkpoints' logits are needed

    def key(self) -> dict[str, Any]:
        """Everything that shapes the network and its features."""
        allocation, rows = self.allocation, self._trained_on
        return {
            "data": allocation.data.fingerprint,
            "rows": digest(self._heldout, rows, allocation.train.y[rows]),
            "recipe": self.recipe.updated(fixed=False).identity(),
            "seed": self._seed if self.recipe.checkpoint is None else None,
        }

    def entries(self) -> list[tuple[str, dict[str, Any]]]:
        """The kind and the key of what it caches."""
        return [("network", self._network_key()), ("features", self.key())]

    def has_features(self) -> bool:
        return self.cache.has("features", self.key())

    def is_cached(self) -> bool:
        if not self.has_features():
            return False
        stored = read_arrays(self.cache.folder("features", self.key()) / "stage1.npz")
        return not self._lacks_early(stored) or self.cache.has("early", self.key())

    def prepare(self, device: torch.device) -> None:
        self.features(device)

    def network(self, device: torch.device) -> Network:
        folder = self.network_folder(device)
        network = self._untrained()
        network.load_state_dict(read_tensors(folder / MODEL_FILE)[0])
        return network.to(device).eval()

    def network_path(self) -> Path:
        return self.cache.folder("network", self._network_key()) / MODEL_FILE

    def network_folder(self, device: torch.device) -> Path:
        return self.cache.get("network", self._network_key(), lambda new: self._train(new, device))

    def features(self, device: torch.device) -> tuple[dict[str, Split], Stage1]:
        with repeatable(device, single_thread=self.recipe.model in SMALL_MODELS):
            folder = self.cache.get("features", self.key(), lambda new: self._extract(new, device))
            stored = read_arrays(folder / "stage1.npz")
            if self._lacks_early(stored):
                early = self.cache.get("early", self.key(), lambda new: self._early(new, device))
                stored |= read_arrays(early / "early.npz")
        x = {name: np.load(folder / f"{name}.npy", mmap_mode="c") for name in self._splits()}
        head = LinearHead(stored.pop("weight"), stored.pop("bias"))
        moments = stored.pop("moments", None)
        early_logits = {int(percent): logits for percent, logits in stored.items()}
        return self._with(x), Stage1(head, early_logits, moments)

    def _network_key(self) -> dict[str, Any]:
        """What is asked of its features is no reason to train a network again."""
        recipe = self.recipe.updated(features="float32", moments=False, fixed=False)
        return self.key() | {"recipe": recipe.identity()}

    def _lacks_early(self, stored: Mapping[str, Array]) -> bool:
        return self.early and any(str(percent) not in stored for percent in EARLY_PERCENTS)

    def _train(self, folder: Path, device: torch.device) -> None:
        early = Snapshots(lambda percent, own: own.save(folder / _snapshot_name(percent)))
        network = self._trained(device, early, folder / f"{RESUME}.safetensors")
        network.save(folder / MODEL_FILE)
        logits = {name: part.cpu().numpy() for name, part in early.state.items() if part.numel()}
        write_arrays(folder / "early.npz", logits)

    def _extract(self, folder: Path, device: torch.device) -> None:
        network = self.network(device)
        # The network may have been trained again since an extraction stopped.
        resume_for(folder, path_digest(self.network_path()))
        for name, split in self._splits().items():
            write_features(folder / f"{name}.npy", network, split.inputs)
        stored = vars(network.head()) | read_arrays(self.network_path().with_name("early.npz"))
        if (moments := self._moments(network)) is not None:
            stored["moments"] = moments
        write_arrays(folder / "stage1.npz", stored)

    def _early(self, folder: Path, device: torch.device) -> None:
        """The early checkpoints' logits on validation."""
        network, logits = self.network(device), {}
        for percent in EARLY_PERCENTS:
            if (path := self.network_path().with_name(_snapshot_name(percent))).exists():
                network.load_state_dict(read_tensors(path)[0])
                logits[str(percent)] = self._validation_logits(network)
        write_arrays(folder / "early.npz", logits)


class Snapshots(Steering):
    """Plain ERM that hands over its network on the way, for methods that compare with the last.

    `state` marks each with an empty tensor. Older checkpoints hold the logits themselves there.
    """

    def __init__(self, keep: Callable[[int, Network], None]) -> None:
        super().__init__()
        self.keep = keep

    def after_update(self, network: Network, fraction_done: float) -> None:
        for percent in EARLY_PERCENTS:
            if fraction_done >= percent / 100 and str(percent) not in self.state:
                self.keep(percent, network)
                self.state[str(percent)] = torch.empty(0)


def moments_of(blocks: Iterable[FloatArray]) -> FloatArray:
    """Each column's mean, and its deviation, which is 1 for a constant one."""
    from sklearn.preprocessing import StandardScaler

    scaler = StandardScaler()
    for block in blocks:
        scaler.partial_fit(block)
    return np.stack([scaler.mean_, scaler.scale_])


def _snapshot_name(percent: int) -> str:
    return f"early-{percent}.safetensors"
