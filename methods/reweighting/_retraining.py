"""The outer loop of MAPLE and full-network GSR: retrain from the start, then move the weights."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from bench.data import Split
from bench.method import Fit
from bench.recipe import Recipe
from bench.support import progress
from bench.support.arrays import Array, FloatArray, IntArray
from bench.training.derivatives import flat_parameters
from bench.training.network import Network
from bench.training.steering import Steering
from bench.training.task import DIVERGED, NetworkTask
from bench.training.tensor_files import prefixed, under


class Reweighter(ABC):
    """Learns a weight for each training row. Whatever changes goes in `state`, on the CPU."""

    state: dict[str, Tensor]

    @abstractmethod
    def weights(self, step: int) -> FloatArray:
        """What to train on at this step, from 1. They sum to 1, or are all zero."""

    @abstractmethod
    def update(self, step: int, network: Network, previous: Tensor) -> None:
        """Learn from the trained network. `previous` is its parameters one update earlier."""


class Weighted(Steering):
    """Minimises Σ w_i ℓ_i by showing row i n·w_i times an epoch, rounded up or down at random.

    Scaling the losses has the same expectation, but a few heavy rows then swamp their batches.
    """

    def __init__(self, weights: FloatArray) -> None:
        super().__init__()
        self.support = np.flatnonzero(weights)
        self.edges = np.cumsum(weights[self.support])[:-1] * len(weights)

    def rows(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> IntArray:
        places = rng.permutation(len(split)) + rng.random()
        return self.support[np.searchsorted(self.edges, places, side="right")]

    def before_update(self, network: Network, last: bool) -> None:
        if last:
            self.state["previous"] = flat_parameters(network)


def retrain_and_reweight(task: NetworkTask, reweighter: Reweighter, steps: int) -> Fit:
    """The step with the best worst-group accuracy on val, the earliest on ties."""
    saved = {key: torch.from_numpy(part) for key, part in (task.load_progress() or {}).items()}
    reweighter.state |= under("state/", saved)
    best = under("best/", saved)
    scores: list[float] = saved["scores"].tolist() if saved else []
    history: list[Array] = list(saved["history"].numpy()) if saved else []
    flags = []
    with progress.track("outer steps", steps, len(scores)) as advance:
        for step in range(len(scores) + 1, steps + 1):
            weights, phase = reweighter.weights(step), f"step {step}"
            if not weights.any():
                flags.append(f"no row had any weight left at step {step}")
                break
            steering = Weighted(weights)
            trained = task.train_network(steering, phase=phase)
            network = trained.network
            if trained.log.diverged:
                if not scores:
                    return Fit(network, selected_on=task.val, flags=[DIVERGED])
                flags.append(DIVERGED)
                break
            score = task.worst_group(task.val, network.predict(task.val.inputs))
            if score > max(scores, default=-1):
                best = {
                    key: part.to("cpu", copy=True) for key, part in network.state_dict().items()
                }
            scores.append(score)
            history.append(weights.astype(np.float32))
            if step < steps:
                reweighter.update(step, network, steering.state["previous"])
            tensors = prefixed("state/", reweighter.state) | prefixed("best/", best)
            arrays = {key: part.numpy() for key, part in tensors.items()}
            task.save_progress(arrays | {"scores": np.array(scores), "history": np.array(history)})
            task.forget(phase)
            advance()
    network, chosen = task.new_network(), int(np.argmax(scores))
    network.load_state_dict(best)
    return Fit(
        network.eval(),
        selected_on=task.val,
        best_step=chosen + 1,
        flags=flags,
        weights=history[chosen],
        weights_by_step=np.array(history),
        arrays={"history": {"val_score": np.array(scores)}},
    )


def group_shares(split: Split) -> Tensor:
    """Groups × rows: multiplying by it averages over each group that has rows."""
    member = torch.from_numpy(split.membership()).T.double()
    member = member[member.any(dim=1)]
    return member / member.sum(dim=1, keepdim=True)


def losses_and_errors(network: Network, split: Split) -> tuple[Tensor, Tensor]:
    logits, y = torch.from_numpy(network.logits(split.inputs)), torch.from_numpy(split.y)
    return cross_entropy(logits, y, reduction="none"), (logits.argmax(1) != y).double()
