"""How a method steers the training loop. The defaults are plain ERM."""

import numpy as np
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.optim import Optimizer

from bench.data import Split
from bench.data.groups import balanced_draws
from bench.inputs import Batch
from bench.recipe import Recipe
from bench.support.arrays import FloatArray, IntArray
from bench.training.loader import in_batches
from bench.training.network import Network


class Steering:
    batches_per_update = 1  # gradients are averaged over this many batches
    rounds = 1  # how often logistic or trees are fitted, with `reweighted` in between

    def __init__(self) -> None:
        # Whatever changes during training goes here, and so into checkpoints.
        self.state: dict[str, Tensor] = {}

    def rows(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> IntArray:
        """One epoch's rows, in order. Depend on `rng` alone, so a resumed epoch is the same."""
        if recipe.sampler == "class-balanced":
            return balanced_draws(split.y, len(split), rng)
        return rng.permutation(len(split))

    def batches(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> list[IntArray]:
        return in_batches(self.rows(split, recipe, rng), recipe.batch_size)

    def companion_networks(self) -> list[Network]:
        """Further networks that `loss` trains, by the same recipe. They are checkpointed too."""
        return []

    def set_mode(self, network: Network) -> None:
        for each in (network, *self.companion_networks()):
            each.train()

    def begin_update(self, number: int, total: int, optimizer: Optimizer) -> None:
        """Called before an update's losses. It counts from 0, as if all epochs were as long."""

    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        return cross_entropy(network(batch), y)

    def before_update(self, network: Network, last: bool) -> None:
        """Called with the gradients in place; `last` marks the final update of training."""

    def after_update(self, network: Network, fraction_done: float) -> None:
        pass

    def row_weights(self, split: Split, recipe: Recipe) -> FloatArray:
        """For logistic and trees, in place of `rows`: how much each row counts."""
        balanced = recipe.sampler == "class-balanced"
        return 1 / np.bincount(split.y)[split.y] if balanced else np.ones(len(split))

    def logit_offsets(self) -> FloatArray | None:
        """For logistic and trees, in place of `loss`: rows × classes, added in training alone."""
        return None

    def reweighted(self, weights: FloatArray, losses: FloatArray, rounds_done: int) -> FloatArray:
        return weights
