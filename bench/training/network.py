"""A featurizer with a linear head."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from bench.inputs import ArrayInputs, Batch, Inputs
from bench.predictor import LinearHead
from bench.recipe import SMALL_MODELS, Recipe
from bench.support import interrupt
from bench.support.arrays import FloatArray, IntArray
from bench.training.loader import in_batches, load_batches


class Network(nn.Module):
    def __init__(self, featurizer: nn.Module, width: int, n_outputs: int, recipe: Recipe) -> None:
        super().__init__()
        self.featurizer = featurizer
        self.classifier = nn.Linear(width, n_outputs)
        self.recipe = recipe

    def forward(self, batch: Batch) -> Tensor:
        return self.classifier(self.featurizer(batch))

    @property
    def device(self) -> torch.device:
        return self.classifier.weight.device

    def head(self) -> LinearHead:
        weight, bias = (part.detach().cpu().numpy().copy() for part in self.classifier.parameters())
        return LinearHead(weight, bias)

    def feature_blocks(self, inputs: Inputs) -> Iterator[FloatArray]:
        """Features in row order: evaluation mode, full precision, no augmentation."""
        # The size is fixed, since it can change the last bits of a row's features.
        size = 1024 if isinstance(inputs, ArrayInputs) and self.recipe.model in SMALL_MODELS else 64
        batches = in_batches(np.arange(len(inputs)), size)
        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        try:
            for batch in load_batches(inputs, batches, self.recipe, self.device):
                with torch.no_grad():
                    features = self.featurizer(batch)
                yield features.cpu().numpy()
                interrupt.check()
        finally:
            for module, training in modes:
                module.training = training

    def logits(self, inputs: Inputs) -> FloatArray:
        head = self.head()
        return np.concatenate([head.logits(block) for block in self.feature_blocks(inputs)])

    def predict(self, inputs: Inputs) -> IntArray:
        return self.logits(inputs).argmax(axis=1)
