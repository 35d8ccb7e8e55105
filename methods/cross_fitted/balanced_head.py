"""The plain baseline: one group-balanced ℓ2 head on validation, its penalty by cross-validation."""

import torch

from bench.engine.crossfit import FoldHeads
from bench.method import Budget, Fit, LastLayerMethod
from bench.search import RULES, Rule
from bench.task import FeatureTask

from ._cross_fitting import (
    EXACT,
    FOLDS,
    SPACES,
    PenaltyParams,
    RowWeights,
    best_penalty,
    outside,
    pooled,
)


class BalancedHead(LastLayerMethod):
    name = "balanced-head"
    title = "Balanced head"
    budget = Budget(train=False, val="fit")
    Params = PenaltyParams
    spaces = SPACES
    uses_heldout = False
    version = 2
    reads = ("units",)

    def idle_rules(self) -> list[Rule]:
        return list(RULES)  # its cross-validation is part of the fit

    def fit(self, task: FeatureTask) -> Fit:
        penalties = self.params.penalties()
        with pooled(task, task.train.take(task.train.rows[:0])) as pool:
            # One more head than folds: the last leaves out no row, and is the one returned.
            heads = FoldHeads(pool.x, pool.y, pool.n_classes, pool.folds, FOLDS + 1)
            row_weights = RowWeights(pool.members, outside(pool.folds, FOLDS + 1))
            weights = row_weights(torch.ones_like(pool.members[0]))

            def trial(penalty: float) -> tuple[float, None]:
                heads.fit(weights, penalty, EXACT)
                correct = (heads.out_of_fold().argmax(1) == pool.y).float()
                accuracy = correct @ pool.scored / pool.scored.sum(0)
                # The mean breaks ties, which a tiny worst group makes common.
                return float(accuracy.min()) + 1e-4 * float(accuracy.mean()), None

            penalty, _ = best_penalty(heads, trial, penalties)
            return pool.as_fit(
                heads.heads[-1], heads.out_of_fold(), heads.converged, details={"penalty": penalty}
            )
