"""Trains the next member of several DPE ensembles at once, one ensemble for each setting.

A member is pushed away from the finished ones before it, so one ensemble's members take turns.
The gradient is written out, since autograd's bookkeeping cost more than the arithmetic.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from bench.support import interrupt
from bench.support.arrays import IntArray

_SHRINKAGE = 10
_INITIAL_SPREAD = 0.01
_MOMENTUM = 0.9
_FLOOR = 1e-12  # of a squared distance, which keeps the root's gradient finite

Member = tuple[Tensor, Tensor]  # prototypes (classes × d), and the scale of its distances


@dataclass(frozen=True)
class MemberTraining:
    """Prototypes are scalings × rates × classes × d, and rows are scalings × n × d."""

    rates: list[float]
    diversity: float
    sharpness: float
    epochs: int
    batch_size: int

    def gradients(
        self, prototypes: Tensor, scales: Tensor, repulsion: Tensor, x: Tensor, truth: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Of cross-entropy + shrinkage · mean ‖prototype‖² + |prototypes · repulsion|."""
        lengths = torch.linalg.vector_norm(prototypes, dim=-1, keepdim=True).clamp_(min=_FLOOR)
        unit = prototypes / lengths
        squares = (2 - 2 * torch.bmm(unit.flatten(1, 2), x.mT)).unflatten(1, unit.shape[1:3])
        distances, factor = squares.clamp(min=_FLOOR).sqrt_(), self.sharpness * scales.abs()
        errors = ((-factor * distances).softmax(2) - truth) / x.shape[1]
        on_scales = -self.sharpness * scales.sign() * (errors * distances).sum((2, 3), keepdim=True)
        on_cosines = errors * factor / distances * (squares >= _FLOOR)
        on_unit = torch.bmm(on_cosines.flatten(1, 2), x).view_as(unit)
        gradient = (on_unit - unit * (on_unit * unit).sum(-1, keepdim=True)) / lengths
        gradient.add_(prototypes, alpha=2 * _SHRINKAGE / len(truth))
        overlap = (prototypes * repulsion).sum((2, 3), keepdim=True)
        return gradient.addcmul_(overlap.sign(), repulsion), on_scales

    def path(
        self,
        x: Tensor,
        y: Tensor,
        n_classes: int,
        ensembles: list[list[Member]],
        rng: np.random.Generator,
    ) -> tuple[Tensor, Tensor]:
        """The new members after each epoch: ensembles × epochs × classes × d, and their scales."""
        shape = (len(x), len(self.rates), n_classes, x.shape[2])
        start = torch.from_numpy(rng.normal(0, _INITIAL_SPREAD, shape[2:])).to(x)
        repulsion = torch.stack([self._repulsion(own, start) for own in ensembles]).view(shape)
        state = start.expand(shape).clone(), x.new_ones(*shape[:2], 1, 1)
        velocities = [torch.zeros_like(part) for part in state]
        rates = torch.tensor(self.rates).to(x).view(-1, 1, 1)
        truth, visited = one_hot(y, n_classes).T.to(x), []
        # Without an incomplete batch, as the authors have it, unless there is no other.
        used = len(y) - len(y) % self.batch_size or len(y)
        for _ in range(self.epochs):
            interrupt.check()
            order = torch.from_numpy(rng.permutation(len(y))[:used]).to(y.device)
            for rows in order.split(self.batch_size):
                found = self.gradients(*state, repulsion, x.index_select(1, rows), truth[:, rows])
                for part, velocity, gradient in zip(state, velocities, found, strict=True):
                    part.addcmul_(velocity.mul_(_MOMENTUM).add_(gradient), rates, value=-1)
            visited.append((state[0].flatten(0, 1).clone(), state[1].flatten().clone()))
        prototypes, scales = (torch.stack(own, 1) for own in zip(*visited, strict=True))
        return prototypes, scales

    def _repulsion(self, earlier: list[Member], like: Tensor) -> Tensor:
        total = sum((prototypes for prototypes, _ in earlier), torch.zeros_like(like))
        return self.diversity * total / ((len(earlier) + 1) * len(like))


def best_epoch(
    prototypes: Tensor, scales: Tensor, x: Tensor, score: Callable[[IntArray], float]
) -> Member | None:
    """Of one member's path, the latest of equals. None if it diverged at once."""
    sound = (prototypes.square().sum((1, 2)) + scales).isfinite().cpu().numpy()
    if not (count := int(sound.cumprod().sum())):
        return None
    cosines = x @ normalize(prototypes[:count], dim=2).flatten(0, 1).T
    nearest = cosines.view(len(x), count, -1).argmax(2).T.cpu().numpy()
    best = max(range(count), key=lambda epoch: (score(nearest[epoch]), epoch))
    return prototypes[best], scales[best]
