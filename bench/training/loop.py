"""The one training loop."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import torch

from bench.data import Split
from bench.recipe import Recipe
from bench.support import interrupt, progress
from bench.support.arrays import derive_seed, stream
from bench.training.devices import seeded, warn_if_emulated
from bench.training.loader import load_batches
from bench.training.models.tuning import batch_norms, keeping_memory, tuned
from bench.training.network import Network
from bench.training.optimizers import set_rate
from bench.training.state import TrainLog, TrainState
from bench.training.steering import Steering

Selector = Callable[[Network], float]
Watcher = Callable[[Network], list[float | None]]


def train(
    network: Network,
    split: Split,
    recipe: Recipe,
    seed: int,
    steering: Steering | None = None,
    select: Selector | None = None,
    resume_file: Path | None = None,
    label: str = "training",
    watch: Watcher | None = None,
) -> TrainLog:
    """Train in place. Ends on the epoch that `select` scores highest (the earliest), or the last.

    With `resume_file`, it saves there now and then, when interrupted and at the end, and goes
    on from what it finds there.
    """
    state = TrainState(network, recipe, steering or Steering())
    last_saved = time.monotonic()
    if recipe.amp == "bf16":
        warn_if_emulated(network.device, "stage1.amp", "off")

    def checkpoint(force: bool = False) -> None:
        nonlocal last_saved
        stopping = interrupt.requested()
        due = time.monotonic() - last_saved >= recipe.checkpoint_seconds
        if resume_file is not None and (force or stopping or due):
            state.save(resume_file)
            last_saved = time.monotonic()
        if stopping:
            interrupt.check()

    with seeded(derive_seed(seed, "dropout"), network.device), keeping_memory(network):
        if resume_file is not None and state.restore(resume_file):
            where = f"{len(state.log.losses)} epochs and {state.log.batches_done} batches"
            progress.note(f"{label}: resuming from the checkpoint after {where}.")
        log = state.log
        with progress.track(f"{label}, epochs", recipe.epochs, len(log.losses)) as advance:
            while len(log.losses) < recipe.epochs and not log.diverged:
                with tuned(network, state.networks, recipe):
                    for _ in _updates(state, split, recipe, seed, label):
                        checkpoint()
                try:
                    _end_epoch(state, select, watch)
                except interrupt.Interrupted:
                    checkpoint(force=True)
                    raise
                advance()
        checkpoint(force=True)
    if state.best:
        network.load_state_dict(state.best)
    network.eval()
    return log


def _updates(
    state: TrainState, split: Split, recipe: Recipe, seed: int, label: str
) -> Iterator[None]:
    """Runs the rest of the current epoch, pausing after each update of the weights."""
    network, steering, log, device = state.network, state.steering, state.log, state.device
    epoch = len(log.losses)
    batches = steering.batches(split, recipe, stream(seed, "batches", epoch))
    if len(batches) > 1 and len(batches[-1]) == 1 and batch_norms(network):
        batches = [*batches[:-2], np.concatenate(batches[-2:])]  # one row has no variance
    augment_seed = derive_seed(seed, "augment", epoch)
    loaded = load_batches(split.inputs, batches, recipe, device, augment_seed, log.batches_done)
    half = torch.float16 if recipe.amp == "fp16" else torch.bfloat16
    parameters = [part for group in state.optimizer.param_groups for part in group["params"]]
    an_epoch = math.ceil(len(batches) / steering.batches_per_update)
    steering.set_mode(network)
    for module in batch_norms(state.networks) if recipe.keep_statistics else ():
        module.eval()
    with progress.track(f"{label}, batches", len(batches), log.batches_done) as advance:
        while log.batches_done < len(batches):
            update = batches[log.batches_done : log.batches_done + steering.batches_per_update]
            number = epoch * an_epoch + log.batches_done // steering.batches_per_update
            steering.begin_update(number, recipe.epochs * an_epoch, state.optimizer)
            for parameter in parameters:  # `zero_grad` costs a small model a tenth of its step
                parameter.grad = None
            for rows in update:
                batch, y = next(loaded), torch.from_numpy(split.y[rows]).to(device)
                with nullcontext() if recipe.amp == "off" else torch.autocast(device.type, half):
                    loss = steering.loss(network, batch, y, rows)
                state.scaler.scale(loss / len(update) if len(update) > 1 else loss).backward()
                state.loss_sum.add_(loss.detach(), alpha=1 / len(batches))
            done = (epoch + log.batches_done / len(batches)) / recipe.epochs
            log.batches_done += len(update)
            done_after = (epoch + log.batches_done / len(batches)) / recipe.epochs
            _step(state, recipe, done, done_after == 1)
            steering.after_update(network, done_after)
            advance(len(update))
            yield


def _step(state: TrainState, recipe: Recipe, fraction_done: float, last: bool) -> None:
    state.scaler.unscale_(state.optimizer)
    if recipe.clip is not None:
        for network in state.networks:
            torch.nn.utils.clip_grad_norm_(network.parameters(), recipe.clip)
    state.steering.before_update(state.network, last)
    set_rate(state.optimizer, recipe, fraction_done)
    state.scaler.step(state.optimizer)
    state.scaler.update()


def _end_epoch(state: TrainState, select: Selector | None, watch: Watcher | None) -> None:
    log, loss = state.log, state.loss_sum.item()
    finite = [parameter.isfinite().all() for parameter in state.networks.parameters()]
    if not (math.isfinite(loss) and torch.stack(finite).all()):
        log.diverged = True
        return
    score = None if select is None else select(state.network)
    if watch is not None:  # a checkpoint of an earlier release has none of its epochs' yet
        found = watch(state.network)
        unknown: list[float | None] = [None] * len(found)
        log.groups += [*[unknown] * (len(log.losses) - len(log.groups)), found]
    log.losses.append(loss)
    log.batches_done = 0
    state.loss_sum.zero_()
    if score is not None:
        if score > max(log.scores, default=-math.inf):
            state.keep_as_best()
        log.scores.append(score)
