"""Runs a featurizer over many rows."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor, nn

from bench.inputs import ArrayInputs, Batch, Inputs
from bench.recipe import SMALL_MODELS, Recipe
from bench.support import interrupt
from bench.support.arrays import FloatArray, IntArray
from bench.training.devices import threads, warn_if_emulated
from bench.training.inference.rewrite import for_inference
from bench.training.loader import in_batches, load_batches

# Sizes are fixed, since they can change the last bits of a row's features. On the CPU they are
# small, so that a batch's activations stay in the cache and never go back to the system.
_IMAGES_A_BATCH = {"cpu": 4, "cuda": 64}
_TOKENS_A_BATCH = {"cpu": 1024, "cuda": 16_384}
_TEXTS_A_BLOCK = 2048
_FEWEST_ROWS_TO_REWRITE = 16
_MOST_LANES = 8  # more would queue for Python's lock


def block_size(inputs: Inputs, recipe: Recipe) -> int:
    if inputs.kind == "text":
        return _TEXTS_A_BLOCK
    return 1024 if isinstance(inputs, ArrayInputs) and recipe.model in SMALL_MODELS else 64


def extract(
    featurizer: nn.Module,
    inputs: Inputs,
    recipe: Recipe,
    device: torch.device,
    start: int = 0,
    advance: Callable[[int], None] = lambda rows: None,
) -> Iterator[FloatArray]:
    """Blocks of features in row order, from `start`, a multiple of the block size."""
    blocks = in_batches(np.arange(start, len(inputs)), block_size(inputs, recipe))
    small = recipe.model in SMALL_MODELS
    plans = [[rows] if small else _batches(inputs, rows, recipe, device) for rows in blocks]
    batches = [rows for plan in plans for rows in plan]
    dtype = torch.bfloat16 if recipe.features == "bf16" and not small else torch.float32
    if dtype == torch.bfloat16 and len(inputs) > 1:  # planning tries one row, on any machine
        warn_if_emulated(device, "stage1.features", "float32")
    if not small and (len(inputs) >= _FEWEST_ROWS_TO_REWRITE or dtype != torch.float32):
        sample = next(load_batches(inputs, [np.arange(1)], recipe, device))
        featurizer = for_inference(featurizer, sample, dtype)

    @torch.no_grad()
    def forward(batch: Batch) -> Tensor:
        return featurizer(batch.to(dtype) if isinstance(batch, Tensor) else batch).float()

    if small or device.type != "cpu":
        outputs: Iterator[Tensor] = map(forward, load_batches(inputs, batches, recipe, device))
    else:
        outputs = _on_lanes(forward, inputs, batches, recipe)
    try:
        for plan in plans:
            parts = []
            for rows in plan:
                parts.append(next(outputs))
                advance(len(rows))
            yield torch.cat(parts).cpu().numpy()[np.argsort(np.concatenate(plan))]
            interrupt.check()
    finally:
        getattr(outputs, "close", bool)()


def _batches(
    inputs: Inputs, rows: IntArray, recipe: Recipe, device: torch.device
) -> list[IntArray]:
    """Texts go longest first, with others of their length, so that little is padding."""
    kind = "cpu" if device.type == "cpu" else "cuda"
    lengths = inputs.take(rows).lengths(recipe)
    if lengths is None:
        return in_batches(rows, _IMAGES_A_BATCH[kind])
    order, batches = np.argsort(-lengths.astype(int), kind="stable"), []
    while len(order):
        size = max(1, _TOKENS_A_BATCH[kind] // max(1, int(lengths[order[0]])))
        batches.append(rows[order[:size]])
        order = order[size:]
    return batches


def _on_lanes(
    forward: Callable[[Batch], Tensor], inputs: Inputs, batches: Sequence[IntArray], recipe: Recipe
) -> Iterator[Tensor]:
    """A batch for each core: cores that share one wait for each other at every layer."""
    cores = torch.get_num_threads()
    lanes = min(cores, _MOST_LANES, len(batches))

    def from_rows(rows: IntArray) -> Tensor:
        return forward(inputs.batch(rows, recipe, augment=False))

    started: deque[Future[Tensor]] = deque()
    pool = ThreadPoolExecutor(lanes, initializer=torch.set_num_threads, initargs=(cores // lanes,))
    with threads(cores // lanes), pool:
        for rows in batches:
            if inputs.slow_to_load:
                started.append(pool.submit(from_rows, rows))
            else:  # a tokenizer serves one thread at a time
                started.append(pool.submit(forward, inputs.batch(rows, recipe, augment=False)))
            if len(started) > 2 * lanes:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
