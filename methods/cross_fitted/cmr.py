"""Cross-fitted minimax retraining: this project's own, unpublished method. See docs/cmr.md.

Heads are fitted on the validation and held-out rows together, and the groups' weights move until
their out-of-fold accuracies are level.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bench.engine.crossfit import FoldHeads
from bench.labelling.spread import spread
from bench.method import Budget, Fit, LastLayerMethod
from bench.search import RULES, Rule
from bench.support import interrupt
from bench.task import FeatureTask

from ._cross_fitting import (
    EXACT,
    FOLDS,
    ROUGH,
    SPACES,
    PenaltyParams,
    Pool,
    RowWeights,
    SoftGroups,
    best_penalty,
    calibrate,
    outside,
    pooled,
)
from ._levelling import GroupAccuracy, Groups, Leveller
from ._soft_groups import soft_groups

TRIAL_ROUNDS, FINAL_ROUNDS = 3, 6


class CMR(LastLayerMethod):
    name = "cmr"
    title = "CMR"
    note = "CMR is the bench project's own, unpublished method."
    budget = Budget(train=False, val="fit")
    Params = PenaltyParams
    spaces = SPACES
    needs_heldout = False
    version = 3
    reads = ("units",)
    spreads = True

    def idle_rules(self) -> list[Rule]:
        return list(RULES)  # its cross-validation is part of the fit

    def fit(self, task: FeatureTask) -> Fit:
        penalties = self.params.penalties()
        validation = spread(task.with_unlabelled, task.n_classes, task.rng("spread"))
        with pooled(replace(task, _validation=lambda: validation), task.train) as pool:
            solutions = [_minimax(pool, None, penalties)]
            if pool.n_known < len(pool.y):
                # 1. Give the held-out rows soft groups.
                solutions.append(_minimax(pool, soft_groups(pool), penalties))
            # 7. Keep the held-out rows only if they help.
            return max(solutions, key=lambda solution: solution.score).fit


@dataclass(frozen=True)
class _Solution:
    score: float
    fit: Fit


def _minimax(pool: Pool, soft: SoftGroups | None, penalties: tuple[float, ...]) -> _Solution:
    """On the rows whose groups are known, and with `soft` on the others too."""
    rows = slice(None if soft else pool.n_known)
    heads = FoldHeads(pool.x[rows], pool.y[rows], pool.n_classes, pool.folds[rows], FOLDS)
    y, q = pool.y[: pool.n_known], torch.ones_like(pool.members[0]).softmax(0)
    scored = Groups(pool.scored)
    row_weights = RowWeights(pool.members, outside(pool.folds[: pool.n_known]), soft)

    def rounds(penalty: float, count: int = TRIAL_ROUNDS) -> tuple[float, Tensor]:
        nonlocal q
        leveller = Leveller(scored.sizes)
        for _ in range(count):
            interrupt.check()
            # 2. Fit a head for each fold, without that fold's rows.
            heads.fit(row_weights(q), penalty, ROUGH)
            # 3. Estimate each group's accuracy from the heads that did not see its rows.
            accuracy = GroupAccuracy(heads.out_of_fold(), y, scored)
            # 4. Move weight to the groups that do badly.
            q = leveller.moved(q, accuracy)
        return accuracy.score, q

    # 5. Choose the penalty, and finish there.
    penalty, q = best_penalty(heads, rounds, penalties)
    rounds(penalty, FINAL_ROUNDS)
    weights = row_weights(q)
    heads.fit(weights, penalty, EXACT)

    # 6. Average the heads. The factor makes their softmax a probability, and changes no class.
    logits = heads.out_of_fold()
    factor, _ = calibrate(logits, y, pool.members @ (q / pool.members.sum(0)))
    heldout = pool.of_heldout_rows(weights.mean(0))
    fit = pool.as_fit(
        factor * heads.heads.mean(0),
        factor * logits,
        heads.converged,
        weights=heldout / (heldout.sum() or 1),
        details={"penalty": penalty, "heldout_share": float(heldout.sum())},
    )
    return _Solution(GroupAccuracy(logits, y, scored).score, fit)
