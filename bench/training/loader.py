"""Turns lists of rows into batches on a device, with threads that load ahead where that pays.

Decoding and resizing release Python's lock. So threads do the work of loader processes, and need
no shared memory, no main guard in the user's script and no time to start.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import torch

from bench.data.images import ImageInputs
from bench.inputs import Batch, Inputs
from bench.recipe import Recipe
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
    augments = recipe.augment and augment_seed is not None
    # Other inputs augment from torch's own generator, which threads cannot share.
    has_own_generator = type(inputs).batch is ImageInputs.batch

    def load(position: int) -> Batch:
        rows = batches[position]
        if not augments:
            return inputs.batch(rows, recipe, augment=False)
        # A seed for each batch: neither the number of workers nor a resume changes a crop.
        seed = derive_seed(augment_seed or 0, position)
        if isinstance(inputs, ImageInputs) and has_own_generator:
            return inputs.batch(rows, recipe, True, torch.Generator().manual_seed(seed))
        with seeded(seed):
            return inputs.batch(rows, recipe, augment=True)

    positions = range(start, len(batches))
    workers = min(_workers(recipe, device), len(positions) - 1)
    ahead = inputs.slow_to_load and workers > 0 and (has_own_generator or not augments)
    for batch in _ahead(load, positions, workers) if ahead else map(load, positions):
        if isinstance(batch, torch.Tensor):
            yield batch.to(device, non_blocking=True)
        else:
            yield {name: part.to(device, non_blocking=True) for name, part in batch.items()}


def _ahead(load: Callable[[int], Batch], positions: range, workers: int) -> Iterator[Batch]:
    threads, started = torch.get_num_threads(), deque[Future[Batch]]()
    pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,))
    try:
        for position in positions:
            started.append(pool.submit(load, position))
            if len(started) > workers:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # or later threads would inherit the workers' 1


def _workers(recipe: Recipe, device: torch.device) -> int:
    if recipe.workers is not None:
        return recipe.workers
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # A loader that takes a core from one of torch's threads stalls all the others.
    busy = torch.get_num_threads() if device.type == "cpu" else 1
    return min((cores or 1) - busy, _MOST_DEFAULT_WORKERS)
