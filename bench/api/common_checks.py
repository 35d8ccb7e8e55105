"""What every method must do, tried on small made-up data: `python -m bench check`."""

import io
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from bench import registry
from bench.adjusted import base_method
from bench.api.export.model import export_model
from bench.errors import BenchError
from bench.execution.execute import execute
from bench.method import NetworkMethod
from bench.plan.grid import Grid
from bench.plan.settings import Settings
from bench.store.results import PREDICTIONS, Result, Store
from bench.support import interrupt
from bench.support.arrays import Array
from bench.support.files import read_arrays

_ROWS = {"train": 600, "val": 240, "test": 240}
_COLUMNS = 8
_EPOCHS = 4


class NotApplicable(Exception):
    pass


@dataclass
class Checks:
    """Each raises BenchError if the method fails it, and otherwise says what it saw."""

    method: str
    settings: Settings
    folder: Path
    _numbers: Iterator[int] = field(default_factory=count)
    _first: Result | None = None
    _updates: int = 0  # of the optimiser, in the first run

    def in_order(self) -> dict[str, Callable[[], str]]:
        return {
            "shapes": self.shapes,
            "label budget": self.label_budget,
            "same seed": self.same_seed,
            "resume": self.resume,
            "export": self.export,
        }

    def shapes(self) -> str:
        with _counting_updates() as updates:
            self._first = self._run()
        self._updates = len(updates)
        for result in (self._first, self._run(n_classes=3)):
            stored = read_arrays(result.folder / PREDICTIONS)
            if "test_log_odds" not in stored and not result.content.get("not_saved"):
                raise BenchError("Its predictor gives no logits, or they hold NaN.")
        worst = self._first.content["test"]["worst_group"]
        flags = "".join(f"; flagged: {flag}" for flag in self._first.content["flags"])
        return f"with 2 and 3 classes; worst group {worst:.0%}{flags}"

    def label_budget(self) -> str:
        budget = registry.find_method(self.method).budget
        hidden = ["train"] * (not budget.train) + ["val"] * (budget.val == "none")
        labels = " or ".join([*(f"{own} groups" for own in hidden), "test labels"])
        self._same(
            self._run(shuffled=hidden),
            f"Its predictions change with {labels}, or from run to run. Use only "
            "what the task gives.",
        )
        return f"unchanged by {labels}"

    def same_seed(self) -> str:
        self._same(
            self._run(),
            "Two runs of one seed differ. Draw from task.rng(...), and give its seeds to "
            "torch and scikit-learn.",
        )
        return "the same outputs twice"

    def resume(self) -> str:
        if self._first and self._updates < 2:
            raise NotApplicable("it makes no optimiser steps")
        out, middle = self.folder / "resumed", self._updates * 5 // 8
        try:
            with _counting_updates(stop_at=middle):
                self._run(out=out)
        except interrupt.Interrupted:
            result = self._run(out=out)
        else:
            raise NotApplicable("it trains outside task.train_network, so a stop restarts it")
        self._same(
            result,
            "A stopped and resumed run differs from an undisturbed one. Keep what changes during "
            "training in Steering.state, and draw in begin_update.",
        )
        return f"stopped after {middle} of {self._updates} steps"

    def export(self) -> str:
        first = self._reference()
        if "no subclass" in first.content.get("not_saved", ""):
            raise NotApplicable("its predictor is no bench.predictor.Predictor, so it is not saved")
        export_model(first, Store(first.folder.parents[2]), self.folder / "model", None)
        return "the loaded model predicts the same"

    def _reference(self) -> Result:
        if self._first is None:
            raise NotApplicable("no run finished")
        return self._first

    def _same(self, result: Result, otherwise: str) -> None:
        ours, theirs = (read_arrays(r.folder / PREDICTIONS) for r in (self._reference(), result))
        keys = {"test", "test_log_odds"} & ours.keys()
        if not all(np.array_equal(ours[key], theirs.get(key, ())) for key in keys):
            raise BenchError(otherwise)

    def _run(
        self, n_classes: int = 2, shuffled: list[str] | None = None, out: Path | None = None
    ) -> Result:
        if number := next(self._numbers):
            self._reference()
        path = self.folder / f"data-{n_classes}-{shuffled is None}.npz"
        arrays: dict[str, Any] = _made_up(n_classes, shuffled)
        np.savez(path, **arrays)
        settings = dict(self.settings)
        if issubclass(base_method(registry.find_method(self.method)), NetworkMethod):
            settings["stage1"] = {"model": "mlp", "epochs": _EPOCHS, **settings.get("stage1", {})}
        # Whoever draws from a global generator gets other numbers each time.
        random.seed(number)
        np.random.seed(number)
        torch.manual_seed(number)
        with redirect_stderr(io.StringIO()):
            grid = Grid([self.method], [str(path)], [1], settings)
            outcome = execute([grid], out=out or self.folder / f"out-{number}", device="cpu")
        config = outcome.requests[0].trials[0]
        if failure := outcome.store.failure(config, 1):
            details = Path(failure.log).read_text(encoding="utf-8") if failure.log else ""
            raise BenchError("\n".join([failure.error, *details.splitlines()[-7:-1]]))
        result = outcome.store.result(config, 1)
        assert result is not None
        return result


def _made_up(n_classes: int, shuffled: list[str] | None) -> dict[str, Array]:
    """The first columns show the class, and the next an attribute that mimics it in train."""
    rng = np.random.default_rng(0)
    arrays: dict[str, Array] = {}
    for split, size in _ROWS.items():
        y = np.arange(size) % n_classes
        attribute = (y + (rng.random(size) < (0.15 if split == "train" else 0.5))) % 2
        x = rng.normal(size=(size, _COLUMNS))
        x[np.arange(size), y] += 3
        x[:, n_classes] += 3 * attribute
        if shuffled is not None and split in (*shuffled, "test"):
            attribute = np.random.default_rng(1).permutation(attribute)
            y = y[::-1] if split == "test" else y
        arrays |= {f"{split}_x": x.astype(np.float32), f"{split}_y": y}
        arrays[f"{split}_g"] = 2 * y + attribute
    return arrays


@contextmanager
def _counting_updates(stop_at: int | None = None) -> Iterator[list[None]]:
    updates: list[None] = []

    def count_one(*_: Any) -> None:
        updates.append(None)
        if len(updates) == stop_at:
            interrupt.request()

    with register_optimizer_step_post_hook(count_one):
        yield updates
