"""Automatic Feature Reweighting (Qiu et al., ICML 2023).

Retrains ERM's head on the held-out rows, giving more weight to those it is unsure of.
"""

from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor
from torch.nn.functional import cross_entropy

from bench.data import Split
from bench.inputs import Batch
from bench.method import Budget, Fit, LastLayerMethod, Presets, Published, merged
from bench.params import Params
from bench.recipe import Recipe
from bench.search import Choice, Distribution, LogUniform
from bench.support.arrays import FloatArray, IntArray
from bench.task import FeatureTask
from bench.training.loop import train
from bench.training.network import Network
from bench.training.steering import Steering
from bench.training.task import Trained

from .._head import best_on, head_network
from .._recipes import RECIPE_B, training

_GAMMAS = (0, 1, 3, 10)


class AFRParams(Params):
    gamma: NonNegativeFloat | Literal["auto"] = Field(
        "auto",
        description="The factor γ by which well-predicted rows lose weight. With auto, validation "
        "chooses 0, 1, 3 or 10.",
    )
    penalty: float = Field(0, ge=0, description="The penalty λ on the distance from ERM's head.")
    lr: float = Field(0.01, ge=0, description="The learning rate.")
    steps: int = Field(500, ge=0, le=100_000, description="The number of gradient steps.")


def _space(gamma: Distribution, *penalties: float) -> dict[str, Any]:
    """The authors' rate suits their own networks, so there it is not searched."""
    return {"gamma": gamma, "penalty": Choice(*penalties), "lr": None}


class AFR(LastLayerMethod):
    name = "afr"
    title = "AFR"
    budget = Budget(train=False, val="select")
    Params = AFRParams
    presets: ClassVar[Presets] = {
        "features": {"gamma": 2},
        "frozen": {"gamma": "auto"},
        "waterbirds": {"gamma": 10, "penalty": 0, "lr": 0.01, "steps": 500},
        "celeba": {"gamma": 1.44, "penalty": 0.001, "lr": 0.02, "steps": 1000},
        "multinli": {"gamma": 1000, "penalty": 10, "lr": 0.01, "steps": 200},
        "civilcomments": {"gamma": 0.1, "penalty": 0, "lr": 0.01, "steps": 50},
        "cmnist-mini": {"gamma": 6.3, "penalty": 0.01, "lr": 0.011},
        "cmnist-s": {"gamma": 4},
    }
    spaces: ClassVar[Presets] = {
        "*": _space(LogUniform(0.5, 20), 0, 0.01, 0.1, 0.3) | {"lr": LogUniform(1e-3, 1e-1)},
        "features": {"gamma": LogUniform(0.2, 20)},
        "text": {"gamma": LogUniform(0.1, 1e3)},  # the authors' two ranges lie far apart
        "waterbirds": _space(LogUniform(4, 20), 0, 0.1, 0.2, 0.3),
        "celeba": _space(LogUniform(1, 3), 0.001, 0.01, 0.1),
        "multinli": _space(LogUniform(1e2, 1e5), *range(0, 51, 2)),
        "civilcomments": _space(Choice(0, 1e-3, 0.01, 0.1, 1, 10, 100), 0),
    }
    published = Published(
        stage1=merged(
            RECIPE_B,
            {
                "*": {"heldout": 0.2},
                "waterbirds": {"epochs": 50, "schedule": "constant"},
                # Their cosine is stepped only at checkpoints, so the rate stays above 97%.
                "celeba": {"schedule": "constant"},
                "multinli": training(2e-5, 0, 32, 3),
                "civilcomments": training(1e-5, 0.01, 16, 5),
            },
        )
    )
    needs_stage1 = True

    def fit(self, task: FeatureTask) -> Fit:
        gammas = _GAMMAS if self.params.gamma == "auto" else [self.params.gamma]
        fits = [self._retrain(task, gamma) for gamma in gammas]
        return best_on(task.validation, task, fits)

    def _retrain(self, task: FeatureTask, gamma: float) -> Fit:
        assert task.stage1 is not None
        params, head, heldout = self.params, task.stage1.head, task.train
        weights = row_weights(head.logits(heldout.x), heldout.y, gamma)
        if not params.steps:
            return Fit(head, weights=weights, details={"gamma": gamma})
        recipe = Recipe(
            model="linear", lr=params.lr, momentum=0, weight_decay=0, clip=1, epochs=params.steps
        )
        network = head_network(head, recipe, task.device)
        val_x = torch.from_numpy(task.validation.x).to(task.device, torch.float32)

        def select(network: Network) -> float:
            return task.worst_group(task.validation, network(val_x).argmax(1).cpu().numpy())

        steering = FullBatch(network, heldout, weights, params.penalty)
        log = train(network, heldout, recipe, task.seed, steering, select, label="AFR")
        fit = Trained(network, log).as_fit(gamma=gamma)
        return replace(fit, predictor=network.head(), weights=weights)


def row_weights(logits: FloatArray, y: IntArray, gamma: float) -> FloatArray:
    from scipy.special import softmax

    correct = softmax(logits, axis=1)[np.arange(len(y)), y]
    return softmax(-gamma * correct - np.log(np.bincount(y)[y]))


class FullBatch(Steering):
    """One update an epoch, on all rows, pulled towards the head that it starts from."""

    def __init__(self, network: Network, split: Split, weights: FloatArray, penalty: float) -> None:
        super().__init__()
        device = network.device
        self.x = torch.from_numpy(split.x).to(device, torch.float32)
        self.y = torch.from_numpy(split.y).to(device)
        self.weights = torch.from_numpy(weights).to(self.x)
        self.start = [part.detach().clone() for part in network.parameters()]
        self.penalty = penalty

    def batches(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> list[IntArray]:
        return [np.arange(1)]  # the rows stay on the device, so the loader need not copy them

    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        pairs = zip(network.parameters(), self.start, strict=True)
        distance = sum((now - start).square().sum() for now, start in pairs)
        losses = cross_entropy(network(self.x), self.y, reduction="none")
        return losses @ self.weights + self.penalty * distance
