"""A featurizer with a linear head."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bench.inputs import Batch, Inputs
from bench.predictor import LinearHead, Predictor
from bench.recipe import Recipe
from bench.support import progress
from bench.support.arrays import FloatArray
from bench.training.inference.extraction import extract
from bench.training.tensor_files import write_tensors


class Network(nn.Module, Predictor, kind="network"):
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

    def save(self, path: Path) -> None:
        pooling = self.recipe.pooling
        write_tensors(path, self.state_dict(), {"pooling": pooling} if pooling else {})

    def feature_blocks(
        self, inputs: Inputs, start: int = 0, advance: Callable[[int], None] = lambda rows: None
    ) -> Iterator[FloatArray]:
        """Features in row order, from row `start`: evaluation mode, no augmentation."""
        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        try:
            yield from extract(self.featurizer, inputs, self.recipe, self.device, start, advance)
        finally:
            for module, training in modes:
                module.training = training

    def features(self, inputs: Inputs) -> FloatArray:
        with progress.track("features", len(inputs)) as advance:
            return np.concatenate(list(self.feature_blocks(inputs, 0, advance)))

    def logits(self, inputs: Inputs) -> FloatArray:
        head = self.head()
        return np.concatenate([head.logits(block) for block in self.feature_blocks(inputs)])

    def traced(self, x: Tensor) -> Tensor:
        return self(x.float()).double()

    def state(self) -> dict[str, Any]:
        return {name: part.detach().cpu().numpy() for name, part in self.state_dict().items()}
