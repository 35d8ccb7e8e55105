"""LISA (Yao et al., ICML 2022): mixes rows that share their class or their attribute, not both."""

from typing import Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import cross_entropy

from bench.data import Outline, Split
from bench.errors import BenchError
from bench.inputs import Batch
from bench.method import Budget, Fit, NetworkMethod, Published, TrainingParams, merged
from bench.recipe import Recipe
from bench.search import Choice, LogUniform
from bench.support.arrays import IntArray
from bench.training.network import Network
from bench.training.task import NetworkTask

from .._mixing import Mixing, mixed_loss
from .._recipes import NO_AUGMENTATION, TRAINING_SPACES, training
from .._subpopbench import SUBPOPBENCH_PRESETS
from ._environments import attributes, equal_batches

_WITHIN_CLASS = {"mix": "cutmix", "same_class": 1}


class LISAParams(TrainingParams):
    alpha: float = Field(2, gt=0, description="The mixing ratio is drawn from Beta(alpha, alpha).")
    same_class: float = Field(
        0.5,
        ge=0,
        le=1,
        description="The share of the updates that mix rows of one class. The others mix rows of "
        "one attribute.",
    )
    mix: Literal["mixup", "cutmix"] = Field(
        "mixup", description="How two rows are mixed. cutmix swaps a box of an image."
    )
    short_epochs: bool = Field(
        False, description="End an epoch once the smallest group's rows are used up."
    )


class LISA(NetworkMethod):
    name = "lisa"
    title = "LISA"
    reads = ("attributes",)
    budget = Budget(train=True, val="select")
    Params = LISAParams
    presets = merged(
        SUBPOPBENCH_PRESETS,
        {
            "waterbirds": training(1e-3, 1e-4, 64, 300, short_epochs=True),
            "celeba": training(1e-4, 1e-4, 64, 50, short_epochs=True, mix="cutmix"),
            "metashift": training(1e-3, 1e-4, 64, 300, short_epochs=True, **_WITHIN_CLASS),
        },
    )
    spaces = merged(
        TRAINING_SPACES,
        {
            "*": {"alpha": LogUniform(0.1, 10), "same_class": Choice(0, 0.25, 0.5, 0.75, 1)},
            "image": {"mix": Choice("mixup", "cutmix")},
        },
    )
    published = Published(
        # Their CutMix ignores the 2 that they pass.
        params={"celeba": {"alpha": 0.2}, "metashift": {"alpha": 0.2}},
        stage1=NO_AUGMENTATION,
    )
    own_sampler = True

    def check(self, recipe: Recipe, data: Outline) -> None:
        if self.params.mix == "cutmix" and data.sample.kind != "image":
            raise BenchError("lisa.mix=cutmix needs a network that reads images. Use mixup.")

    def fit(self, task: NetworkTask) -> Fit:
        values, flags = attributes(task)
        steering = SelectivePairs(task, values, self.params)
        return task.train_network(steering, task.by_worst_group).as_fit(*flags)


class SelectivePairs(Mixing):
    def __init__(self, task: NetworkTask, attribute: IntArray, params: LISAParams) -> None:
        super().__init__(task)
        self.params, labels = params, np.column_stack([task.train.y, attribute])
        self.cells, cell = np.unique(labels, axis=0, return_inverse=True)
        self.cell = cell.reshape(-1)

    def batches(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> list[IntArray]:
        return equal_batches(self.cell, recipe.batch_size, rng, self.params.short_epochs)

    def partners(self, size: int) -> IntArray:
        """Each cell's rows meet those of one other cell, or themselves if none qualifies."""
        shared = self.cells[:, 0 if self.rng.random() < self.params.same_class else 1]
        # A cell's own draw is 0, below any other that qualifies and above any that does not.
        draws = np.where(shared[:, None] == shared, 1 + self.rng.random([len(shared)] * 2), -1)
        np.fill_diagonal(draws, 0)
        return np.arange(size).reshape(len(shared), -1)[draws.argmax(axis=1)].ravel()

    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        partners, alpha = self.partners(len(rows)), self.params.alpha
        if self.params.mix == "mixup":
            return mixed_loss(network, batch, y, partners, self.rng.beta(alpha, alpha, len(rows)))
        assert isinstance(batch, Tensor)
        other = torch.from_numpy(partners).to(y.device)
        pasted, kept = paste_box(batch, batch[other], self.rng.beta(alpha, alpha), self.rng)
        logits = network(pasted)
        return kept * cross_entropy(logits, y) + (1 - kept) * cross_entropy(logits, y[other])


def paste_box(
    images: Tensor, others: Tensor, share: float, rng: np.random.Generator
) -> tuple[Tensor, float]:
    """The images with one box from the others, and the share of their area that is kept."""
    box, area = [], 1.0
    for side in images.shape[2:]:
        centre, reach = int(rng.integers(side)), int(side * np.sqrt(1 - share)) // 2
        box.append(slice(max(0, centre - reach), min(side, centre + reach)))
        area *= (box[-1].stop - box[-1].start) / side
    pasted = images.clone()
    pasted[:, :, box[0], box[1]] = others[:, :, box[0], box[1]]
    return pasted, 1 - area
