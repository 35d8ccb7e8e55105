"""Turns a run's plain data back into objects: its method, its recipe and its seed's rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import torch

from bench import registry
from bench.adjusted import code_of
from bench.data import Data
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.method import Budget, LastLayerMethod, Method
from bench.protocol import Allocation
from bench.recipe import Recipe
from bench.store.config import Run
from bench.store.inputs_log import InputsLog, Reading
from bench.store.migrations.sampled_images import known_to
from bench.store.results import Store
from bench.support.arrays import digest
from bench.training.frozen import FrozenBackbone
from bench.training.stage1 import Backbone, FirstNetwork

_MOST_VALUES_KEPT = 50_000_000  # of other seeds' splits
_VALUES_A_TEXT = 200  # or a path


@dataclass(frozen=True, eq=False)
class Setup:
    run: Run
    store: Store | None  # without one, nothing is written
    dataset: Dataset
    allocation: Allocation
    method: Method
    recipe: Recipe | None  # None where nothing trains a network
    frozen: FrozenBackbone | None = None  # then `recipe` is of what trains on its features
    redrawn: bool = False  # whether its seed has a split of its own

    @classmethod
    def of(
        cls, run: Run, dataset: Dataset, data: Data, store: Store | None, kind: type[Method]
    ) -> Self:
        config = run.config
        recipe, frozen = None if run.recipe is None else Recipe(**run.recipe), None
        if recipe and recipe.frozen and store:
            frozen, recipe = FrozenBackbone(data, recipe, store.cache), recipe.on_features()
        allocation = Allocation(
            data,
            run.seed,
            heldout_fraction=0 if recipe is None else recipe.heldout,
            fixed_splits=config.protocol == "published" and kind.published.fixed_splits,
            conditions=dataset.params,
            budget=kind.budget.under(config.select),
            frozen=bool(frozen),
            select=config.select,
            fixed_heldout=bool(recipe and recipe.fixed),
        )
        method = kind(kind.Params.parse(config.params, kind.name))
        return cls(run, store, dataset, allocation, method, recipe, frozen)

    def first_network(self, recipe: Recipe) -> FirstNetwork:
        if self.store is None:
            return FirstNetwork(self.allocation, recipe)
        early = getattr(self.method, "needs_early", False)
        return Backbone(self.allocation, recipe, self.store.cache, early)

    @cached_property
    def stage1(self) -> FirstNetwork | None:
        """A last-layer method's. With `stage1.fixed` it is ERM's too."""
        if self.recipe and (isinstance(self.method, LastLayerMethod) or self.recipe.fixed):
            return self.first_network(self.recipe)
        return None

    @property
    def backbone(self) -> Backbone | None:
        return self.stage1 if isinstance(self.stage1, Backbone) else None

    @property
    def shared(self) -> Backbone | FrozenBackbone | None:
        """What a job of its own makes, for this run and others to wait for."""
        return self.frozen or self.backbone

    def with_budget(self, budget: Budget) -> Self:
        return replace(self, allocation=replace(self.allocation, budget=budget))

    def on_frozen_features(self, device: torch.device) -> Self:
        if self.frozen is None:
            return self
        return replace(self, allocation=replace(self.allocation, data=self.frozen.features(device)))


class Workspace:
    """A store, and the last dataset loaded for it: runs come dataset by dataset."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.sizes: dict[str, tuple[int, int]] = {}  # of the backbones that have been checked
        self._loaded: dict[str, Data] = {}
        self._redrawn: dict[int, tuple[Dataset, Data]] = {}  # of the loaded one, by seed
        self._readings: dict[str, Reading] = {}

    def load(self, dataset: Dataset) -> Data:
        conditions = set(Dataset.Params.model_fields)
        own = dataset.params.model_dump(mode="json", exclude=conditions)
        key = digest(dataset.source, str(dataset.root), own)
        if key not in self._loaded:
            self._loaded.clear()
            self._redrawn.clear()
            data = self._loaded[key] = known_to(self.store, dataset.load(), dataset.label)
            # Its default moves with the working folder, and a file needs it only for images.
            uses_root = (data.kind == "image" or not dataset.suffixes) and dataset.root.is_dir()
            place = dataset.source, str(dataset.root) if uses_root else None
            self._readings[key] = Reading(dataset.label, data.fingerprint, *place, own)
        return self._loaded[key]

    def load_for(self, dataset: Dataset, seed: int) -> tuple[Dataset, Data]:
        """As a run of this seed reads it."""
        data = self.load(dataset)
        if data.drawn_order is None or (own := dataset.redrawn(seed)) is None:
            return dataset, data
        if seed not in self._redrawn:
            width = data.train.x[0].size if data.kind == "features" else _VALUES_A_TEXT
            if len(self._redrawn) * len(data.drawn_order) * width > _MOST_VALUES_KEPT:
                self._redrawn.clear()
            self._redrawn[seed] = own, own.load()
        return self._redrawn[seed]

    def record_inputs(self, runs: Sequence[Run]) -> None:
        """Notes what the loaded datasets and these runs' weight files now hold."""
        InputsLog(self.store).record(self._readings.values(), runs)

    def set_up(self, run: Run) -> Setup:
        config = run.config
        dataset = registry.find_dataset(run.source)(run.source, Path(run.data_root), config.data)
        data = self.load(dataset)
        recipe = None if run.recipe is None else Recipe(**run.recipe)
        identity = recipe and recipe.identity()
        if data.fingerprint != config.fingerprint or identity != config.stage1:
            raise BenchError(
                f"The data or weights of {config.dataset} changed after this run was planned. "
                "Repeat the command to plan it again."
            )
        cls = registry.find_method(config.method)
        if (cls.version, code_of(cls)) != (config.method_version, config.code):
            raise BenchError(f"{cls.name} changed after this run was planned. Repeat the command.")
        own = self.load_for(dataset, run.seed)[1]
        if own is not data and recipe and (recipe.fixed or recipe.checkpoint):
            raise BenchError(
                "With data.split_seed=run, one backbone for all seeds would have trained on their "
                "test rows. Drop stage1.fixed or stage1.checkpoint."
            )
        setup = Setup.of(run, dataset, own, self.store, cls)
        frozen = setup.frozen and replace(setup.frozen, extracted=data)
        return setup if own is data else replace(setup, frozen=frozen, redrawn=True)
