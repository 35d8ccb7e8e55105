"""XRM's first phase: two classifiers that each learn half of the rows, and judge the rest."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot
from torch.optim import Optimizer

from bench.data import Split
from bench.data.groups import by_unit
from bench.inputs import ArrayInputs, Batch
from bench.predictor import LinearHead
from bench.recipe import Recipe
from bench.support.arrays import Array, IntArray
from bench.training.network import Network
from bench.training.steering import Steering
from bench.training.task import NetworkTask

from .._head import head_network


def discover(task: NetworkTask, recipes: list[Recipe], probe: bool) -> dict[str, Array]:
    """Which training and validation rows either twin gets wrong, by the recipe that flips most.

    With `probe`, the twins are heads on the features of the untrained, pretrained network.
    """
    splits = [task.train, task.validation]
    if probe:
        encoder = task.new_network()
        splits = [replace(s, inputs=ArrayInputs(encoder.features(s.inputs))) for s in splits]
    found = [_try(task, recipe, probe, splits) for recipe in recipes]
    return max(found, key=lambda each: (not each["diverged"], each["complete"], each["flipped"]))


def _try(task: NetworkTask, recipe: Recipe, probe: bool, splits: list[Split]) -> dict[str, Array]:
    train, coin = splits[0], task.rng("twins")

    def new_twin(variant: int) -> Network:
        if probe:
            zeros = np.zeros((task.n_classes, train.x.shape[1]), np.float32)
            on_features = recipe.updated(model="linear")
            return head_network(LinearHead(zeros, zeros[:, 0]), on_features, task.device)
        twin = task.new_network(recipe, variant=variant)
        for parameter in twin.classifier.parameters():
            nn.init.zeros_(parameter)
        return twin

    sides = by_unit(lambda rows: coin.integers(2, size=len(rows)), train.y, train.units)
    steering = Twins(task, new_twin(1), sides)
    trained = task.train_network(
        steering, split=train, network=new_twin(0), phase=f"twins at {recipe.lr:g}"
    )
    twins = trained.network, steering.second
    missed = [np.any([t.predict(s.inputs) != s.y for t in twins], axis=0) for s in splits]
    cells = [
        len(set(2 * s.y + e)) == 2 * len(set(s.y)) for s, e in zip(splits, missed, strict=True)
    ]
    return {
        "train": missed[0],
        "validation": missed[1],
        "flipped": np.array((steering.state["labels"].cpu().numpy() != train.y).mean()),
        "complete": np.array(all(cells)),
        "diverged": np.array(trained.log.diverged),
        "lr": np.array(recipe.lr),
    }


class Twins(Steering):
    rng: np.random.Generator

    def __init__(self, task: NetworkTask, second: Network, sides: IntArray) -> None:
        """`sides` is 0 for the rows of the loop's network, and 1 for those of `second`."""
        super().__init__()
        self.task, self.second = task, second
        self.is_seconds = torch.tensor(sides == 1, device=task.device)
        self.state["labels"] = torch.tensor(task.train.y, device=task.device)

    def companion_networks(self) -> list[Network]:
        return [self.second]

    def begin_update(self, number: int, total: int, optimizer: Optimizer) -> None:
        self.rng = self.task.rng("flips", number)

    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        at, n_classes = torch.from_numpy(rows).to(y.device), self.task.n_classes
        labels, swap = self.state["labels"][at], self.is_seconds[at, None]
        first, second = network(batch).float(), self.second(batch).float()
        own, held_out = torch.where(swap, second, first), torch.where(swap, first, second)

        confidence, predicted = held_out.detach().softmax(1).max(1)
        chance = (confidence * n_classes - 1) / (n_classes - 1)
        # One draw for each distinct row, so that a row drawn twice gets one label.
        distinct, place = np.unique(rows, return_inverse=True)
        draws = torch.from_numpy(self.rng.random(len(distinct), np.float32)[place]).to(y.device)
        self.state["labels"][at] = torch.where(draws < chance, predicted, labels)

        sizes = one_hot(labels, n_classes).sum(0)
        return (cross_entropy(own, labels, reduction="none") / sizes[labels]).sum()
