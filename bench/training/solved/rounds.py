"""Fits `logistic` or `trees` to a steering's weights, and keeps what validation scores highest."""

import math
from collections.abc import Callable

import numpy as np

from bench.data import Split
from bench.recipe import Recipe
from bench.support import interrupt
from bench.support.arrays import FloatArray, IntArray
from bench.training.network import Network
from bench.training.solved import logistic, trees
from bench.training.state import TrainLog
from bench.training.steering import Steering

_PATHS = {"logistic": logistic.path, "trees": trees.path}


def solve(
    network: Network,
    split: Split,
    recipe: Recipe,
    seed: int,
    steering: Steering,
    select: Callable[[Network], float],
) -> TrainLog:
    """A round goes from the strongest regularisation to the weakest, and counts as an epoch."""
    log, best = TrainLog(), {}
    weights, offsets = steering.row_weights(split, recipe), steering.logit_offsets()
    for _ in range(steering.rounds):
        top, weights = -math.inf, weights / weights.sum()
        for setting in _PATHS[recipe.model](network, split, weights, offsets, seed):
            interrupt.check()
            if (score := select(network)) >= top:
                top, chosen = score, setting
                state = {name: part.clone() for name, part in network.state_dict().items()}
        if top == -math.inf:
            log.diverged = True
            break
        if top > max(log.scores, default=-math.inf):
            best, log.best_epoch, log.chosen = state, len(log.scores) + 1, chosen
        network.load_state_dict(state)
        logits = network.logits(split.inputs)
        losses = row_losses(logits if offsets is None else logits + offsets, split.y)
        log.losses.append(float(losses @ weights))
        log.scores.append(top)
        weights = steering.reweighted(weights, losses, len(log.scores))
    if best:
        network.load_state_dict(best)
    network.eval()
    return log


def by_log_loss(rows: Split) -> Callable[[Network], float]:
    """A selection rule that needs no group labels, and is steadier than accuracy."""
    return lambda network: -float(row_losses(network.logits(rows.inputs), rows.y).mean())


def row_losses(logits: FloatArray, y: IntArray) -> FloatArray:
    shifted = logits - logits.max(axis=1, keepdims=True)
    return np.log(np.exp(shifted).sum(axis=1)) - shifted[np.arange(len(y)), y]
