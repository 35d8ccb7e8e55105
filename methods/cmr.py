"""Cross-fitted minimax retraining: this project's own, unpublished method. See docs/cmr.md.

Heads are fitted on the validation and held-out rows together, and the groups' weights move until
their out-of-fold accuracies are level.
"""

import torch
from pydantic import Field
from torch import Tensor
from torch.special import ndtr, ndtri

from bench.engine.crossfit import FoldHeads
from bench.method import Budget, Fit, LastLayerMethod
from bench.params import Params
from bench.support import interrupt
from bench.task import FeatureTask

from ._cross_fitting import (
    EXACT,
    FOLDS,
    PENALTIES,
    ROUGH,
    SPACES,
    Pool,
    best_penalty,
    calibrate,
    outside_folds,
    pooled,
    row_weights,
)
from ._soft_groups import soft_groups

TRIAL_ROUNDS, FINAL_ROUNDS = 3, 6
STEP, PULL = 0.6, 0.1


class CMRParams(Params):
    penalty: float | None = Field(None, gt=0, description="λ; default the best out of fold")


class CMR(LastLayerMethod):
    name = "cmr"
    title = "CMR"
    note = "CMR is the bench project's own, unpublished method."
    budget = Budget(train=False, val="fit")
    Params = CMRParams
    spaces = SPACES
    needs_heldout = False

    def fit(self, task: FeatureTask) -> Fit:
        penalties = PENALTIES if self.params.penalty is None else (self.params.penalty,)
        with pooled(task, task.train) as pool:
            return _cmr(pool, penalties)


def _cmr(pool: Pool, penalties: tuple[float, ...]) -> Fit:
    known = outside_folds(pool.members, pool.folds[: pool.n_known])
    members = torch.cat([known, soft_groups(pool)], 1)
    heads = FoldHeads(pool.x, pool.y, pool.n_classes, pool.folds, FOLDS)
    q = torch.ones_like(members[0, 0]).softmax(0)

    def rounds(penalty: float, count: int = TRIAL_ROUNDS) -> tuple[float, Tensor]:
        nonlocal q
        for _ in range(count):
            interrupt.check()
            heads.fit(row_weights(members, q), penalty, ROUGH)
            accuracy, spread = smoothed_accuracy(heads.out_of_fold(), pool)
            q = moved(q, accuracy, spread)
        return float(accuracy.min() + accuracy.mean()), q

    penalty, q = best_penalty(heads, rounds, penalties)
    rounds(penalty, FINAL_ROUNDS)
    weights = row_weights(members, q)
    heads.fit(weights, penalty, EXACT)
    logits = heads.out_of_fold()
    factor, _ = calibrate(logits, pool.y[: pool.n_known], row_weights(pool.members, q))
    heldout = pool.in_heldout_order(weights.mean(0).double())
    return pool.as_fit(
        factor * heads.heads.mean(0),
        logits,
        heads.converged,
        weights=heldout / heldout.sum(),
        details={"penalty": penalty, "heldout_share": float(heldout.sum())},
    )


def smoothed_accuracy(logits: Tensor, pool: Pool) -> tuple[Tensor, Tensor]:
    y, members = pool.y[: pool.n_known, None], pool.scored
    margins = logits.gather(1, y) - logits.scatter(1, y, -torch.inf).amax(1, keepdim=True)
    sizes = members.sum(0)
    squares = ((margins - margins.T @ members / sizes).square() * members).sum(0)
    spread = ((squares + margins.var(correction=0)) / sizes).sqrt().clamp(min=1e-12)
    return (ndtr(margins / (0.9 * spread * sizes**-0.2)) * members).sum(0) / sizes, spread


def moved(q: Tensor, accuracy: Tensor, spread: Tensor) -> Tensor:
    u, scored = ndtri(accuracy.clamp(0.005, 0.995)), q[: len(accuracy)]
    u = torch.nn.functional.pad(u - u @ scored / scored.sum(), (0, len(q) - len(u)))
    return (q.log() - STEP * spread.mean().clamp(max=1) * (u + PULL * (len(q) * q).log())).softmax(
        0
    )
