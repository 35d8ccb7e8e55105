"""What CMR and the balanced head share: rows in folds, the path of penalties, and the result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from bench.data import Split
from bench.data.groups import deal_folds
from bench.engine.crossfit import NO_FOLD, PENALTIES, FoldHeads, Standardised
from bench.engine.kernels import threads_for
from bench.engine.precision import full_precision
from bench.method import Fit, Presets
from bench.params import Params
from bench.predictor import LinearHead
from bench.search import LogUniform
from bench.support import interrupt
from bench.support.arrays import Array
from bench.task import FeatureTask

T = TypeVar("T")

FOLDS = 5
SPACES: Presets = {"*": {"penalty": LogUniform(PENALTIES[-1], PENALTIES[0])}}
PATIENCE = 3
"""How many penalties are tried past the best."""
ROUGH, EXACT = 2e-2, 1e-3
"""Tolerances: for a head that only guides a choice, and for one that is returned."""
MANY_LABELS, CRUDE = 16, 0.3
"""A model of more attributes than this gets one crude fit, since a path would take most time."""


class PenaltyParams(Params):
    penalty: float | None = Field(
        None, gt=0, description="The L2 penalty λ. The default is the best by cross-validation."
    )

    def penalties(self) -> tuple[float, ...]:
        return PENALTIES if self.penalty is None else (self.penalty,)


class Pool:
    """All rows, standardised: first those whose groups are known, then the other held-out rows.

    A class that validation lacks is one group, made of its held-out rows, so that it is not given
    up for the others. A class's validation rows that are in no group form a further group, which
    is fitted but not scored.
    """

    def __init__(self, task: FeatureTask, heldout: Split) -> None:
        validation = self._validation = task.validation
        self._device, self.n_classes = task.device, task.n_classes
        rng, unseen = task.rng("folds"), ~np.isin(heldout.y, validation.y)
        self._order = np.lexsort(
            (rng.random(len(validation)), validation.group_ids(), validation.y)
        )
        self._heldout_order = np.lexsort((rng.random(len(heldout)), heldout.y, ~unseen))
        parts = (validation, self._order), (heldout, self._heldout_order)
        self._features = Standardised(
            [(torch.from_numpy(split.x), torch.from_numpy(rows)) for split, rows in parts],
            self._device,
        )
        y = np.concatenate([split.y[rows] for split, rows in parts])
        self.x, self.y = self._features.x, self._tensor(y).long()
        """In each part, a class's rows are consecutive."""
        self.n_known = len(validation) + int(unseen.sum())
        self.folds = self._tensor(self._folds(heldout, y, rng))
        self.cells = self._tensor(validation.group_ids()[self._order])
        """One id for each validation row, even where groups overlap."""

        y, groups = y[: self.n_known, None], validation.membership()[self._order]
        groups = np.pad(groups[:, groups.any(0)], ((0, unseen.sum()), (0, 0)))
        groups = np.c_[groups, y == np.unique(heldout.y[unseen])]
        loose = ~groups.any(1, keepdims=True)
        self.members = self._tensor(np.c_[groups, loose & (y == np.unique(y[loose]))]).float()
        """Known rows × groups."""
        self.scored = self.members[:, : groups.shape[1]]

    def _folds(self, heldout: Split, y: Array, rng: np.random.Generator) -> Array:
        """The known rows' folds, then NO_FOLD. The rows are shuffled already, but units are not."""
        validation, n = self._validation, self.n_known
        cells = np.r_[validation.group_ids()[self._order], y[len(validation) : n]]
        strata = np.cumsum((np.diff(cells, prepend=0) != 0) | (np.diff(y[:n], prepend=0) != 0))
        if validation.units is None:
            folds = deal_folds(strata, None, FOLDS, None)
        else:
            own = (
                validation.units.max() + 1 + heldout.rows
                if heldout.units is None
                else heldout.units
            )
            units = np.r_[validation.units[self._order], own[self._heldout_order]]
            folds = deal_folds(strata, units[:n], FOLDS, rng)
        return np.r_[folds, np.full(len(y) - n, NO_FOLD)]

    def as_fit(self, head: Tensor, out_of_fold: Tensor, converged: bool, **more: Any) -> Fit:
        weight, bias = (part.cpu().numpy() for part in self._features.raw_head(head))
        return Fit(
            LinearHead(weight, bias),
            selected_on=self._validation,
            val_logits=out_of_fold.cpu().numpy()[self._order.argsort()],
            flags=[] if converged else ["the solver did not converge"],
            **more,
        )

    def of_heldout_rows(self, values: Tensor) -> Array:
        """From values of the pool's first rows, 0 for the rest: the held-out rows', as given."""
        padded = np.pad(values.double().cpu().numpy(), (0, len(self.y) - len(values)))
        return padded[len(self._validation) :][self._heldout_order.argsort()]

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self._device)


@contextmanager
def pooled(task: FeatureTask, heldout: Split) -> Iterator[Pool]:
    with torch.inference_mode(), full_precision(task.device):
        pool = Pool(task, heldout)
        with threads_for(pool.x):
            yield pool


def outside(folds: Tensor, n_heads: int = FOLDS) -> Tensor:
    """heads × rows: 1 where a head fits the row, and 0 where it leaves it out."""
    return (folds != torch.arange(n_heads, device=folds.device)[:, None]).float()


@dataclass(frozen=True, eq=False)
class SoftGroups:
    """Each row's likeliest cells and their probabilities, both folds × rows × a few."""

    cells: Tensor
    chances: Tensor
    mix: Tensor  # cells × groups

    def sizes(self) -> Tensor:
        zeros = self.mix.new_zeros(len(self.cells), len(self.mix))
        return zeros.scatter_add(1, self.cells.flatten(1), self.chances.flatten(1)) @ self.mix

    def expected(self, by_group: Tensor) -> Tensor:
        """folds × groups to folds × rows."""
        by_cell = (by_group @ self.mix.T).gather(1, self.cells.flatten(1))
        return (by_cell.view_as(self.chances) * self.chances).sum(2)


class RowWeights:
    """Spreads each group's weight over its members: heads × rows, each head's sum 1."""

    def __init__(self, members: Tensor, fitted: Tensor, soft: SoftGroups | None = None) -> None:
        self._members, self._fitted, self._soft = members, fitted, soft
        self._sizes = fitted @ members + (soft.sizes() if soft else 0)

    def __call__(self, q: Tensor) -> Tensor:
        each = (q / self._sizes).where(self._sizes > 0, 0)
        weights = each @ self._members.T * self._fitted
        if self._soft:
            weights = torch.cat([weights, self._soft.expected(each)], 1)
        return weights / weights.sum(1, keepdim=True).clamp(min=1e-30)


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


def balanced_heads(heads: FoldHeads, y: Tensor, weights: Tensor, folds: Tensor) -> float:
    """Fits them at the penalty with the least out-of-fold log loss. Returns the logits' factor."""
    n_labels, shares = heads.heads.shape[1], weights * outside(folds)
    many = n_labels > MANY_LABELS
    penalties, tolerance = ((1 / n_labels,), CRUDE) if many else (PENALTIES, ROUGH)
    shares /= shares.sum(1, keepdim=True).clamp(min=1e-30)

    def trial(penalty: float) -> tuple[float, float]:
        heads.fit(shares, penalty, tolerance)
        factor, loss = calibrate(heads.out_of_fold(), y, weights)
        return -loss, factor

    return best_penalty(heads, trial, penalties)[1]


def calibrate(logits: Tensor, y: Tensor, weights: Tensor) -> tuple[float, float]:
    """The factor on out-of-fold logits with the least weighted log loss, and that loss."""
    logits, best = logits.T.contiguous(), (1.0, float("inf"))
    for factor in (1.0, 1.5, 2.5, 4.0, 6.0, 10.0, 16.0):
        loss = float(-(factor * logits).log_softmax(0).gather(0, y[None])[0] @ weights)
        if loss >= best[1]:
            break
        best = factor, loss
    return best
