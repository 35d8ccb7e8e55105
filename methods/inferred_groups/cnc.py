"""Correct-N-Contrast (Zhang et al., ICML 2022).

Pulls together rows of one class that a first network told apart, and pushes apart rows of
different classes that it confused.
"""

import math
from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import cross_entropy, normalize

from bench.data import Split
from bench.inputs import Batch
from bench.method import (
    Budget,
    Fit,
    NetworkMethod,
    Phase,
    Presets,
    Published,
    TrainingParams,
    merged,
)
from bench.recipe import Recipe
from bench.search import Choice, LogUniform
from bench.support.arrays import BoolArray, IntArray
from bench.training.network import Network
from bench.training.steering import Steering
from bench.training.task import NetworkTask

from .._recipes import BERT_FINE_TUNING, GROUP_DRO_IMAGES, TRAINING_SPACES, on_digits
from ._first_stage import FIRST_DIVERGED, FirstERMParams, HasFirstStage, first_predictions


class CnCParams(FirstERMParams, TrainingParams):
    batch_size: int | None = Field(
        None,
        ge=1,
        description="The batch size of the first network only. The default is stage1.batch_size.",
    )
    set_size: int = Field(
        16,
        ge=1,
        le=4096,
        description="The number of rows M in each of an anchor's four contrastive sets.",
    )
    temperature: float = Field(0.1, gt=0, description="The temperature of the contrastive loss.")
    contrast: float = Field(
        0.75, ge=0, le=1, description="The contrastive loss's share λ of the whole loss."
    )
    anchors_per_update: int = Field(
        32, ge=1, description="The number of anchors whose gradients make one update."
    )
    anchor_share: float = Field(
        0.1, gt=0, le=1, description="The share of each class's anchors that an epoch uses."
    )
    head_gradient: Literal["summed"] | None = Field(
        None,
        description="With summed, the head's gradient adds up over an epoch, as in the authors' "
        "code. By default each update clears it.",
    )


# The first networks are JTT's.
_FIRST_IMAGE = {"first_lr": 1e-5, "first_batch_size": 64}
_FIRST_TEXT = {"first_optimizer": "sgd", "first_lr": 2e-5, "first_weight_decay": 0}
# The paper's rates were tuned with this, and leave a cleared head under-trained.
_SUMMED = {"head_gradient": "summed"}
_DIGITS = {"set_size": 8, "anchors_per_update": 2}


class CnC(HasFirstStage, NetworkMethod):
    name = "cnc"
    adds_hidden_layer = True
    title = "CnC"
    budget = Budget(train=False, val="select")
    Params = CnCParams
    presets: ClassVar[Presets] = {
        "features": {"set_size": 8, "anchors_per_update": 2, "epochs": 10},
        "waterbirds": {"lr": 1e-4, "weight_decay": 1e-3, "epochs": 5}
        | {"set_size": 17, "anchor_share": 1, **_SUMMED}
        | {**_FIRST_IMAGE, "first_weight_decay": 1, "first_epochs": 60},
        "celeba": {"lr": 1e-5, "weight_decay": 0.1, "epochs": 15}
        | {"set_size": 64, "temperature": 0.05, **_SUMMED}
        | {**_FIRST_IMAGE, "first_weight_decay": 0.1, "first_epochs": 1},
        "civilcomments": {"lr": 1e-4, "weight_decay": 0.01, "epochs": 10}
        | {"anchors_per_update": 128, **BERT_FINE_TUNING, **_SUMMED}
        | {**_FIRST_TEXT, "first_batch_size": 24, "first_epochs": 2},
        "cmnist-mini": _DIGITS
        | {"weight_decay": 0.00019, "temperature": 0.45, "contrast": 0.5, "first_epochs": 2},
        "cmnist-s": _DIGITS,
    }
    spaces = merged(
        TRAINING_SPACES,
        {"*": {"temperature": LogUniform(0.05, 0.5), "contrast": Choice(0.25, 0.5, 0.75)}},
        {"features": {"first_epochs": Choice(1, 2, 5, 10)}},
        on_digits({"first_epochs": Choice(1, 2)}),
    )
    published = Published(
        # Their linear decay is stretched over so many updates that the rate hardly falls.
        params={"*": _SUMMED, "civilcomments": {"schedule": "constant"}},
        stage1=GROUP_DRO_IMAGES,
    )
    own_sampler = True

    def recipe(self, stage1: Recipe) -> Recipe:
        recipe = super().recipe(stage1)
        # A linear model has no representation to contrast.
        return recipe.updated(model="mlp") if recipe.model == "linear" else recipe

    def idle_keys(self) -> Mapping[str, str]:
        if self.params.first_batch_size is None:
            return {}
        return {"batch_size": "a batch is 4 × set_size rows, and first_batch_size is set"}

    def first_phase(self, recipe: Recipe) -> Phase:
        return first_predictions(recipe, self.params)

    def fit(self, task: NetworkTask) -> Fit:
        first, recipe = task.cached(*self.first_phase(task.recipe)), task.recipe
        predicted = first["predicted"]
        if self.params.head_gradient == "summed":
            steering: Contrast = SummedHead(task.train.y, predicted, self.params, recipe.clip)
            recipe = recipe.updated(clip=None)
        else:
            steering = Contrast(task.train.y, predicted, self.params)
        trained = task.train_network(
            steering, task.by_worst_group, network=task.new_network(recipe)
        )
        lacking = "the first network left a contrastive set empty, so classes alone filled it"
        flags = [FIRST_DIVERGED if "diverged" in first else lacking] * steering.lacking
        return trained.as_fit(*flags, errors=int((predicted != task.train.y).sum()))


class Contrast(Steering):
    """A batch is four sets: anchors, positives, negatives, and the first positive's negatives."""

    def __init__(self, y: IntArray, predicted: IntArray, params: CnCParams) -> None:
        super().__init__()
        self.y, self.predicted, self.params = y, predicted, params
        self.batches_per_update = params.anchors_per_update
        self.lacking = False
        self.classes = np.unique(y).tolist()
        self.anchors, self.positives, self.negatives = {}, {}, {}
        for label in self.classes:
            inside, named = y == label, predicted == label
            self.anchors[label] = self._pool(inside & named, inside)
            self.positives[label] = self._pool(inside & ~named, inside)
            self.negatives[label] = self._pool(~inside & named, ~inside)
        self.count = math.ceil(params.anchor_share * min(map(len, self.anchors.values())))

    def _pool(self, wanted: BoolArray, substitute: BoolArray) -> IntArray:
        self.lacking |= not wanted.any()
        return np.flatnonzero(wanted if wanted.any() else substitute)

    def batches(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> list[IntArray]:
        drawn = [rng.choice(pool, self.count, replace=False) for pool in self.anchors.values()]
        return [self._sets(anchor, rng) for anchor in np.column_stack(drawn).ravel()]

    def _sets(self, anchor: int, rng: np.random.Generator) -> IntArray:
        def draw(pool: IntArray) -> IntArray:
            return rng.choice(pool, self.params.set_size, replace=len(pool) < self.params.set_size)

        label = self.y[anchor]
        anchors, positives = draw(self.anchors[label]), draw(self.positives[label])
        # The anchor goes first; if it was drawn as well, the row it displaces takes that place.
        anchors[anchors == anchor] = anchors[0]
        anchors[0] = anchor
        mistaken_for = self.predicted[positives[0]]
        rivals = self.anchors.get(mistaken_for) if mistaken_for != label else None
        negatives = self.negatives[label]
        return np.concatenate(
            [anchors, positives, draw(negatives), draw(negatives if rivals is None else rivals)]
        )

    def set_mode(self, network: Network) -> None:
        network.eval()  # these batches would skew batch normalisation

    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        features = network.featurizer(batch)
        anchors, positives, negatives, rivals = features.chunk(4)
        temperature, share = self.params.temperature, self.params.contrast
        contrast = contrastive_loss(anchors[0], positives, negatives, temperature)
        contrast = contrast + contrastive_loss(positives[0], anchors, rivals, temperature)
        return share * contrast + (1 - share) * cross_entropy(network.classifier(features), y)


class SummedHead(Contrast):
    """As the authors' commands run: the head's gradient is cleared only when an epoch starts.

    They clip that sum and the encoder's gradient separately, so the loop must not clip.
    """

    def __init__(
        self, y: IntArray, predicted: IntArray, params: CnCParams, clip: float | None
    ) -> None:
        super().__init__(y, predicted, params)
        self.clip = clip
        self.updates_an_epoch = math.ceil(self.count * len(self.classes) / self.batches_per_update)
        self.state["updates"] = torch.zeros((), dtype=torch.int64)

    def before_update(self, network: Network, last: bool) -> None:
        head = {
            name: part.grad
            for name, part in network.classifier.named_parameters()
            if part.grad is not None
        }
        if self.state["updates"] % self.updates_an_epoch:
            for name, gradient in head.items():
                gradient += self.state[name]
        if self.clip is not None:
            for part in (network.featurizer, network.classifier):
                torch.nn.utils.clip_grad_norm_(part.parameters(), self.clip)
        # An overflow in fp16 skips one update, and must not reach the later ones.
        self.state |= {name: gradient.nan_to_num(0, 0, 0) for name, gradient in head.items()}
        self.state["updates"] = self.state["updates"] + 1


def contrastive_loss(x: Tensor, positives: Tensor, negatives: Tensor, temperature: float) -> Tensor:
    cosines = normalize(torch.cat([positives, negatives]), dim=1) @ normalize(x, dim=0)
    return -(cosines.float() / temperature).log_softmax(0)[: len(positives)].mean()
