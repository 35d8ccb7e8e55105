"""Trains DPE's members, one after another."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, normalize

from bench.support import interrupt
from bench.support.arrays import IntArray
from bench.training.loader import in_batches

_SHRINKAGE = 10
_INITIAL_SPREAD = 0.01


@dataclass(frozen=True, eq=False)
class Member:
    prototypes: Tensor  # classes × d
    scale: Tensor

    def distances(self, x: Tensor) -> Tensor:
        """From rows of unit length. The floor keeps the root's gradient finite."""
        cosines = x @ normalize(self.prototypes).T
        return self.scale.abs() * (2 - 2 * cosines).clamp(min=1e-12).sqrt()

    def copy(self) -> "Member":
        return Member(self.prototypes.detach().clone(), self.scale.detach().clone())


@dataclass(frozen=True)
class MemberTraining:
    lr: float
    diversity: float
    sharpness: float
    epochs: int
    batch_size: int

    def loss(self, member: Member, earlier: list[Member], x: Tensor, y: Tensor) -> Tensor:
        own = member.prototypes
        loss = cross_entropy(-self.sharpness * member.distances(x), y)
        loss = loss + _SHRINKAGE * own.square().sum(1).mean()
        if not earlier:
            return loss
        overlap = (own * torch.stack([each.prototypes for each in earlier]).sum(0)).sum(1).mean()
        return loss + self.diversity * overlap.abs() / ((len(earlier) + 1) * (own.shape[1] - 1))

    def train(
        self,
        x: Tensor,
        y: Tensor,
        n_classes: int,
        earlier: list[Member],
        score: Callable[[Member], float],
        rng: np.random.Generator,
    ) -> Member | None:
        """A new member at its best epoch (the latest of equals), unless it diverges at once."""
        start = rng.normal(0, _INITIAL_SPREAD, (n_classes, x.shape[1]))
        member = Member(torch.from_numpy(start).to(x).requires_grad_(), x.new_ones(()))
        optimizer = torch.optim.SGD(
            [member.prototypes, member.scale.requires_grad_()], self.lr, 0.9
        )
        best, best_score = None, -np.inf
        for _ in range(self.epochs):
            interrupt.check()
            for rows in self._batches(rng.permutation(len(y))):
                at = torch.from_numpy(rows).to(y.device)
                optimizer.zero_grad()
                self.loss(member, earlier, x[at], y[at]).backward()
                optimizer.step()
            if not (member.prototypes.square().sum() + member.scale).isfinite():
                break
            if (value := score(kept := member.copy())) >= best_score:
                best, best_score = kept, value
        return best

    def _batches(self, order: IntArray) -> list[IntArray]:
        """Without an incomplete one, as the authors have it, unless there is no other."""
        whole = len(order) - len(order) % self.batch_size
        return in_batches(order[: whole or len(order)], self.batch_size)
