"""What a whole-network method is given: its rows, and training that resumes phase by phase."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from bench.data import Split
from bench.method import Fit
from bench.recipe import SOLVED_MODELS, Recipe
from bench.support.arrays import Array, IntArray, derive_seed
from bench.support.cache import Cache
from bench.support.files import DamagedFile, read_arrays, write_arrays
from bench.task import Task
from bench.training.devices import seeded
from bench.training.loop import Selector, train
from bench.training.models.build import build_network
from bench.training.network import Network
from bench.training.solved.rounds import by_log_loss, solve
from bench.training.state import TrainLog
from bench.training.steering import Steering

DIVERGED = "the training loss diverged"
_BEGUN = "phases begun"  # in a progress file


@dataclass(frozen=True)
class Trained:
    network: Network
    log: TrainLog

    def as_fit(self, *flags: str, **details: Any) -> Fit:
        diverged = [DIVERGED] if self.log.diverged else []
        chosen = dict(self.log.chosen)
        diverged += ["the solver did not converge"] * (not chosen.pop("converged", True))
        history = {"loss": np.array(self.log.losses), "val_score": np.array(self.log.scores)}
        return Fit(
            self.network,
            best_step=self.log.best_epoch,
            flags=[*flags, *diverged],
            details=chosen | details,
            arrays={"history": history},
        )


@dataclass
class Curves:
    """The harness's record of the last main training. No method may read it."""

    by_group: Callable[[IntArray, IntArray], list[float | None]]  # of validation rows' predictions
    arrays: dict[str, Array] = field(default_factory=dict)
    predicted: IntArray | None = None  # by the selection rule, just now

    def watch(self, rows: Split, reuse: bool, network: Network) -> list[float | None]:
        if not reuse or self.predicted is None:
            with seeded(0, network.device):  # so that watching moves none of training's draws
                self.predicted = network.predict(rows.inputs)
        return self.by_group(rows.rows, self.predicted)


@dataclass(frozen=True, eq=False)
class NetworkTask(Task):
    recipe: Recipe
    _label: str
    _scratch: Path | None  # this run's own; deleted when it finishes
    _cache: Cache | None  # without these two, nothing is written
    _cache_key: Mapping[str, Any]  # identifies the rows and labels in this task
    _first_stage: Callable[[Recipe], Network]
    _begun: Counter[str] = field(default_factory=Counter, kw_only=True)  # calls of each phase
    _curves: Curves | None = field(default=None, kw_only=True)

    def new_network(
        self, recipe: Recipe | None = None, n_outputs: int | None = None, *, variant: int = 0
    ) -> Network:
        """The same initial network at every call. Another `variant` has other random weights."""
        seed = derive_seed(self.seed, "variant", variant) if variant else self.seed
        recipe, n_outputs = recipe or self.recipe, n_outputs or self.n_classes
        return build_network(recipe, self.train.inputs, n_outputs, seed, self.train.y).to(
            self.device
        )

    def train_network(
        self,
        steering: Steering | None = None,
        select: Selector | None = None,
        *,
        split: Split | None = None,
        network: Network | None = None,
        phase: str | None = "main",
    ) -> Trained:
        """Train `network` (default a new one), by its recipe, on `split` (default `train`).

        A run that is stopped and rerun resumes each call. With phase=None nothing is saved.
        """
        network = self.new_network() if network is None else network
        split = self.train if split is None else split
        if network.recipe.model in SOLVED_MODELS:
            rule, own = select or by_log_loss(self.validation), steering or Steering()
            return Trained(network, solve(network, split, network.recipe, self.seed, own, rule))
        self._begun.update([phase] if phase else [])
        resume_file = None if phase is None else self._resume_file(phase)
        label = self._label if phase in (None, "main") else f"{self._label}, {phase}"
        curves, reuse = self._curves, select in (self.by_worst_group, self.by_accuracy)
        if phase != "main" or not (reuse or split is self.train):  # it may read other inputs
            curves = None
        watch = partial(curves.watch, self.validation, reuse) if curves else None
        work = steering, select, resume_file, label, watch
        log = train(network, split, network.recipe, self.seed, *work)
        if curves and log.groups:
            curves.arrays = {"val_accuracy": np.array(log.groups, float)}
        return Trained(network, replace(log, groups=[]))

    def forget(self, phase: str) -> None:
        """Free the disk of a phase's checkpoint, once its outcome is saved elsewhere."""
        if path := self._resume_file(phase):
            path.unlink(missing_ok=True)

    def by_worst_group(self, network: Network) -> float:
        """A selection rule: worst-group accuracy on all of validation."""
        return self.worst_group(self.validation, self._on_validation(network))

    def by_accuracy(self, network: Network) -> float:
        """A selection rule that needs no group labels. --select replaces it."""
        if self.select is not None:
            return self.by_worst_group(network)
        return float((self._on_validation(network) == self.validation.y).mean())

    def _on_validation(self, network: Network) -> IntArray:
        predicted = network.predict(self.validation.inputs)
        if self._curves:
            self._curves.predicted = predicted
        return predicted

    def first_stage(self, recipe: Recipe) -> Network:
        """ERM on all of `train`, at its last step. Shared by runs of one recipe and seed."""
        return self._first_stage(recipe)

    def cached(
        self, name: str, settings: Mapping[str, Any], compute: Callable[[Self], Mapping[str, Array]]
    ) -> dict[str, Array]:
        """Arrays that this method's runs share when their `settings` (JSON values) are equal.

        `compute` gets a task whose checkpoints are shared too, so any of those runs resumes it.
        """

        def build(folder: Path) -> None:
            try:  # a build that stopped after writing this has no checkpoints to resume from
                read_arrays(folder / "data.npz")
            except (FileNotFoundError, DamagedFile):
                own = replace(self, _scratch=folder, _begun=Counter(), _curves=None)
                write_arrays(folder / "data.npz", compute(own))
            for checkpoint in folder.glob("*.safetensors"):
                checkpoint.unlink()

        if self._cache is None:
            return {key: np.asarray(part) for key, part in compute(self).items()}
        key = {**self._cache_key, "phase": name, "settings": settings}
        return read_arrays(self._cache.get("phase", key, build) / "data.npz")

    def save_progress(self, arrays: Mapping[str, Array]) -> None:
        """For an outer loop: what `load_progress` returns if the run is stopped and rerun."""
        if self._scratch:
            begun = np.array(list(self._begun.elements()), str)
            write_arrays(self._scratch / "progress.npz", {**arrays, _BEGUN: begun})

    def load_progress(self) -> dict[str, Array] | None:
        if self._scratch:
            with suppress(FileNotFoundError, DamagedFile):
                arrays = read_arrays(self._scratch / "progress.npz")
                # The calls that the loop now skips keep their numbers.
                self._begun.update(Counter(map(str, arrays.pop(_BEGUN, ()))) - self._begun)
                return arrays
        return None

    def _resume_file(self, phase: str) -> Path | None:
        """Of the phase's latest call."""
        number = f"#{self._begun[phase]}" if self._begun[phase] > 1 else ""
        return self._scratch and self._scratch / f"{phase}{number}.safetensors"
