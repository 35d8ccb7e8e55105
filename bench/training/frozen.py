"""A pretrained backbone that is not trained. Its features serve every seed and method."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bench.data import Data
from bench.inputs import ArrayInputs, Inputs
from bench.recipe import Recipe
from bench.support.cache import Cache
from bench.support.files import path_digest
from bench.training.devices import repeatable
from bench.training.feature_files import resume_for, write_features
from bench.training.models.build import build_network
from bench.training.network import Network
from bench.training.tensor_files import MODEL_FILE


def frozen_network(recipe: Recipe, inputs: Inputs) -> Network:
    """Its head is never used."""
    return build_network(recipe, inputs, n_outputs=1, seed=0)


@dataclass(frozen=True, eq=False)
class FrozenBackbone:
    data: Data
    recipe: Recipe
    cache: Cache
    extracted: Data | None = None  # the same rows in another split, whose features serve this one

    def key(self) -> dict[str, Any]:
        """Without the labels, which no feature depends on."""
        digests = (self.extracted or self.data).input_digests
        return {"inputs": digests, "recipe": self.recipe.backbone().identity()}

    def entries(self) -> list[tuple[str, dict[str, Any]]]:
        """The kind and the key of what it caches."""
        return [("frozen", self.key())]

    def is_cached(self) -> bool:
        return self.cache.has("frozen", self.key())

    has_features = is_cached

    def prepare(self, device: torch.device) -> None:
        self.features(device)

    def network_path(self) -> Path:
        return self.cache.folder("frozen", self.key()) / MODEL_FILE

    def features(self, device: torch.device) -> Data:
        """The same data, with memory-mapped features for inputs."""
        folder = self.cache.get("frozen", self.key(), lambda new: self._extract(new, device))
        x = {name: np.load(folder / f"{name}.npy", mmap_mode="c") for name in self.data.splits}
        if self.extracted is not None:
            ours, theirs = self.data.drawn_order, self.extracted.drawn_order
            assert ours is not None and theirs is not None
            rows = np.concatenate(list(x.values()))[np.argsort(theirs)[ours]]
            ends = np.cumsum(list(map(len, self.data.splits.values())))
            x = dict(zip(x, np.split(rows, ends[:-1]), strict=True))
        return self.data.with_inputs({name: ArrayInputs(own) for name, own in x.items()})

    def _extract(self, folder: Path, device: torch.device) -> None:
        network = frozen_network(self.recipe, self.data.train.inputs)
        # Kept for exports: the hub's copy can change or vanish.
        network.save(folder / MODEL_FILE)
        resume_for(folder, path_digest(folder / MODEL_FILE))
        with repeatable(device):
            for name, split in (self.extracted or self.data).splits.items():
                write_features(folder / f"{name}.npy", network.to(device), split.inputs)
