"""Decision trees as a network's featurizer, so that they are saved and exported as networks are."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

DEPTH = 8


class Forest(nn.Module):
    """Its features are the sums of each class's trees. A leaf is its own child."""

    roots: Tensor
    branches: Tensor  # two a node
    columns: Tensor
    thresholds: Tensor  # a row goes to the first child if it is at or below this
    values: Tensor
    classes: Tensor  # trees × classes: 1 for the class that a tree adds to

    def __init__(self, n_classes: int) -> None:
        super().__init__()
        for name in ("roots", "branches", "columns"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.int64))
        for name in ("thresholds", "values"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))
        self.register_buffer("classes", torch.zeros(0, n_classes, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        x, nodes = x.flatten(1).double(), self.roots.expand(x.shape[0], -1)
        for _ in range(DEPTH):
            above = x.gather(1, self.columns.take(nodes)) > self.thresholds.take(nodes)
            nodes = self.branches.take(2 * nodes + above)
        return (self.values.take(nodes) @ self.classes).float()

    def _load_from_state_dict(self, state: Mapping[str, Tensor], prefix: str, *rest: Any) -> None:
        """How many nodes there are is known only once they have been grown."""
        for name, own in list(self.named_buffers()):
            if prefix + name in state:
                setattr(self, name, own.new_empty(state[prefix + name].shape))
        super()._load_from_state_dict(state, prefix, *rest)
