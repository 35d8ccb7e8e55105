"""Turns lists of rows into batches on a device, with worker processes where they pay off."""

import os
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from bench.errors import BenchError
from bench.inputs import Batch, Inputs
from bench.recipe import Recipe
from bench.support import interrupt
from bench.support.arrays import IntArray, derive_seed
from bench.training.devices import seeded

_MOST_DEFAULT_WORKERS = 8


def in_batches(rows: IntArray, size: int) -> list[IntArray]:
    return np.split(rows, range(size, len(rows), size))


def load_batches(
    inputs: Inputs,
    batches: Sequence[IntArray],
    recipe: Recipe,
    device: torch.device,
    augment_seed: int | None = None,
    start: int = 0,
) -> Iterator[Batch]:
    """Each batch from `start` on. With a seed, and `recipe.augment`, they are augmented."""
    source = _Batches(inputs, batches, recipe, augment_seed if recipe.augment else None)
    positions = range(start, len(batches))
    loaded: Iterator[Batch | BenchError] = map(source.__getitem__, positions)
    if inputs.slow_to_load and (workers := min(_workers(recipe, device), len(positions) - 1)) > 0:
        loader = DataLoader(
            source,
            batch_size=None,
            sampler=positions,
            num_workers=workers,
            worker_init_fn=interrupt.shield_loader,
            pin_memory=device.type == "cuda",
            generator=torch.Generator(),  # or it would draw from the one that dropout uses
        )
        loaded = iter(loader)
    for batch in loaded:
        if isinstance(batch, BenchError):
            raise batch
        if isinstance(batch, torch.Tensor):
            yield batch.to(device, non_blocking=True)
        else:
            yield {name: part.to(device, non_blocking=True) for name, part in batch.items()}


def _workers(recipe: Recipe, device: torch.device) -> int:
    if recipe.workers is not None:
        return recipe.workers
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # A loader that takes a core from one of torch's threads stalls all the others.
    busy = torch.get_num_threads() if device.type == "cpu" else 1
    return min((cores or 1) - busy, _MOST_DEFAULT_WORKERS)


class _Batches(Dataset["Batch | BenchError"]):
    def __init__(
        self, inputs: Inputs, batches: Sequence[IntArray], recipe: Recipe, seed: int | None
    ) -> None:
        self.inputs, self.batches, self.recipe, self.seed = inputs, batches, recipe, seed

    def __getitem__(self, position: int) -> "Batch | BenchError":
        rows = self.batches[position]
        try:
            if self.seed is None:
                return self.inputs.batch(rows, self.recipe, augment=False)
            # A seed for each batch: neither the number of workers nor a resume changes a crop.
            with seeded(derive_seed(self.seed, position)):
                return self.inputs.batch(rows, self.recipe, augment=True)
        except BenchError as error:
            return error  # raised in a worker, it would reach the user inside a traceback
