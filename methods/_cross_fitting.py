"""What CMR and the balanced head share: rows in folds, the path of penalties, and the result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from bench.data import Split
from bench.engine.crossfit import NO_FOLD, FoldHeads, Standardised
from bench.engine.kernels import threads_for
from bench.engine.precision import full_precision
from bench.method import Fit, Presets
from bench.predictor import LinearHead
from bench.search import LogUniform
from bench.support import interrupt
from bench.support.arrays import Array
from bench.task import FeatureTask

T = TypeVar("T")

FOLDS = 5
PENALTIES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
SPACES: Presets = {"*": {"penalty": LogUniform(PENALTIES[-1], PENALTIES[0])}}
PATIENCE = 3
"""How many penalties are tried past the best."""
ROUGH, EXACT = 2e-2, 1e-3
"""Tolerances: for a head that only guides a choice, and for one that is returned."""


class Pool:
    """The validation rows and then the held-out rows, standardised, each part sorted by class.

    A class's rows that are in no group form a further group, which is fitted but not scored. So
    does a class that only the held-out rows have.
    """

    def __init__(self, task: FeatureTask, heldout: Split) -> None:
        validation, self._device = task.validation, task.device
        self._validation, self.n_classes, self.n_val = validation, task.n_classes, len(validation)
        # Dealt in turn, so that each group and each class is spread evenly over the folds.
        keys = task.rng("folds").random(self.n_val), validation.group_ids(), validation.y
        self._order, self._heldout_order = np.lexsort(keys), np.argsort(heldout.y, kind="stable")
        parts = (validation, self._order), (heldout, self._heldout_order)
        self._features = Standardised(
            [(torch.from_numpy(split.x), torch.from_numpy(rows)) for split, rows in parts],
            self._device,
        )
        self.x = self._features.x
        self.y = self._tensor(np.concatenate([split.y[rows] for split, rows in parts])).long()
        self.folds = self._tensor(np.r_[np.arange(self.n_val) % FOLDS, [NO_FOLD] * len(heldout)])
        self.folds = self.folds.long()
        self.cells = self._tensor(validation.group_ids()[self._order])
        """One id for each validation row, even where groups overlap."""

        y, groups = validation.y[self._order], validation.membership()[self._order]
        groups, loose = groups[:, groups.any(0)], ~groups.any(1)
        further = np.union1d(y[loose], np.setdiff1d(heldout.y, y))
        self.members = self._tensor(np.c_[groups, loose[:, None] & (y[:, None] == further)]).float()
        """Validation rows × groups, the scored groups first."""
        self.n_scored = groups.shape[1]
        self.further_group = {int(label): self.n_scored + i for i, label in enumerate(further)}

    def as_fit(self, head: Tensor, out_of_fold: Tensor, converged: bool, **more: Any) -> Fit:
        weight, bias = (part.cpu().numpy() for part in self._features.raw_head(head))
        return Fit(
            LinearHead(weight, bias),
            selected_on=self._validation,
            val_predictions=out_of_fold.argmax(1).cpu().numpy()[self._order.argsort()],
            flags=[] if converged else ["the solver did not converge"],
            **more,
        )

    def in_heldout_order(self, values: Tensor) -> Array:
        """From a value for each row of the pool, those of the held-out rows as they were given."""
        return values[self.n_val :].cpu().numpy()[self._heldout_order.argsort()]

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self._device)


@contextmanager
def pooled(task: FeatureTask, heldout: Split) -> Iterator[Pool]:
    with torch.inference_mode(), full_precision(task.device):
        pool = Pool(task, heldout)
        with threads_for(pool.x):
            yield pool


def outside_folds(members: Tensor, folds: Tensor) -> Tensor:
    """rows × groups to folds × rows × groups, with zeros for the rows that a fold leaves out."""
    return members * (folds != torch.arange(FOLDS, device=folds.device)[:, None])[..., None]


def row_weights(members: Tensor, q: Tensor) -> Tensor:
    """Each group's weight in `q`, spread over its members: folds × rows, each fold's sum 1."""
    sizes = members.sum(-2)
    weights = (members @ (q / sizes).where(sizes > 0, 0)[..., None]).squeeze(-1)
    return weights / weights.sum(-1, keepdim=True).clamp(min=1e-30)


def best_penalty(
    heads: FoldHeads, trial: Callable[[float], tuple[float, T]], penalties: tuple[float, ...]
) -> tuple[float, T]:
    """The penalty whose trial scores highest, and what that returned. `heads` go back to it."""
    best: tuple[float, int, T, Any] | None = None
    for index, penalty in enumerate(penalties):
        interrupt.check()
        score, outcome = trial(penalty)
        if best is None or score > best[0]:
            best = score, index, outcome, heads.point
        if index - best[1] == PATIENCE:
            break
    assert best is not None
    _, index, outcome, heads.point = best
    return penalties[index], outcome


def calibrate(logits: Tensor, y: Tensor, weights: Tensor) -> tuple[float, float]:
    """The factor on out-of-fold logits with the least weighted log loss, and that loss."""
    logits, best = logits.T.contiguous(), (1.0, float("inf"))
    for factor in (1.0, 1.5, 2.5, 4.0, 6.0, 10.0, 16.0):
        loss = float(-(factor * logits).log_softmax(0).gather(0, y[None])[0] @ weights)
        if loss >= best[1]:
            break
        best = factor, loss
    return best
