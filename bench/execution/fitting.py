"""The one way in which a method is fitted: for a run, and for the estimator."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from bench.data import Split
from bench.method import Fit, LastLayerMethod
from bench.plan.phases import task_key
from bench.plan.workspace import Setup
from bench.recipe import SMALL_MODELS
from bench.store.config import Run
from bench.support.arrays import Array
from bench.task import FeatureTask, Task
from bench.training.devices import repeatable
from bench.training.task import Curves, NetworkTask

_SMALL_FEATURES = 1 << 19  # values in the held-out set


@dataclass(frozen=True, eq=False)
class Attempt:
    run: Run
    setup: Setup
    task: Task
    fit: Fit
    seconds: float

    @property
    def curves(self) -> dict[str, Array]:
        curves = self.task._curves if isinstance(self.task, NetworkTask) else None
        return curves.arrays if curves else {}


@contextmanager
def task_of(setup: Setup, device: torch.device) -> Iterator[tuple[Task, Split | None]]:
    """What the method is given, and the test rows in that form. Arithmetic within is repeatable."""
    allocation, recipe, store = setup.allocation, setup.recipe, setup.store
    splits, stage1 = allocation.data.splits, None
    if setup.stage1:
        splits, stage1 = setup.stage1.features(device)
        train = splits.get("train") or splits["val"].without_groups().take(np.arange(0))
    else:
        every = np.ones(len(allocation.train), bool)
        train = allocation.labelled(allocation.trainable if recipe else every)
    fields = allocation.task_fields(train, splits["val"], splits.get("target"))
    task: Task
    if stage1 or recipe is None:
        task = FeatureTask(**fields, device=device, stage1=stage1)
        small = train.x.size <= _SMALL_FEATURES
    else:
        task = NetworkTask(
            **fields,
            device=device,
            recipe=recipe,
            _label=str(setup.run),
            _scratch=store.scratch(setup.run) if store else None,
            _cache=store.cache if store else None,
            _cache_key=task_key(setup, allocation.data),
            _first_stage=lambda own: setup.first_network(own.updated(heldout=0)).network(device),
            _curves=Curves(lambda *own: allocation.score_validation(*own).groups)
            if store
            else None,
        )
        small = recipe.model in SMALL_MODELS
    with repeatable(device, single_thread=small):
        yield task, splits.get("test")


def fit(runs: Sequence[Run], setup: Setup, task: Any) -> list[Attempt]:
    """One run, or up to `together` of one method that differ only in params."""
    batch, cls = runs[0].batch or [run.config.params for run in runs], type(setup.method)
    methods: list[Any] = [cls(cls.Params.parse(params, cls.name)) for params in batch]
    started = time.perf_counter()
    together = issubclass(cls, LastLayerMethod)
    fits = methods[0].fit_together(methods, task) if together else [methods[0].fit(task)]
    seconds = (time.perf_counter() - started) / len(batch)
    return [
        Attempt(run, setup, task, fits[batch.index(run.config.params)], seconds) for run in runs
    ]
