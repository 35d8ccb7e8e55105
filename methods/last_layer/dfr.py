"""Deep Feature Reweighting (Kirichenko et al., ICLR 2023), the validation variant.

An ℓ1 logistic head, averaged over group-balanced subsets of the validation set.
"""

from importlib import import_module
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from bench.data import Outline, Split
from bench.data.groups import balanced_subset
from bench.errors import BenchError
from bench.method import Budget, Fit, LastLayerMethod, Presets, Published
from bench.params import Params
from bench.predictor import LinearHead
from bench.recipe import Recipe
from bench.search import LogUniform
from bench.support import interrupt
from bench.support.arrays import FloatArray, IntArray
from bench.task import FeatureTask
from bench.training.stage1 import moments_of

from .._recipes import RECIPE_B_TEXT
from ._sparse_logistic import SparseLogistic

C_GRID = (1.0, 0.7, 0.3, 0.1, 0.07, 0.03, 0.01)


class DFRParams(Params):
    c: float | None = Field(
        None,
        gt=0,
        description="The inverse C of the L1 penalty. The default is the best of the paper's "
        "seven values on val.",
    )
    subsets: int = Field(
        20, ge=1, description="The number of group-balanced subsets whose heads are averaged."
    )
    scale: Literal["train"] | None = Field(
        None,
        description="With train, the features are standardised by the training rows instead of "
        "the validation rows.",
    )


class DFR(LastLayerMethod):
    name = "dfr"
    title = "DFR"
    budget = Budget(train=False, val="fit")
    Params = DFRParams
    spaces: ClassVar[Presets] = {"*": {"c": LogUniform(1e-2, 1e2)}}
    published = Published(
        # Only the authors' later code, which standardises by validation, reads text.
        params={"*": {"scale": "train"}, "text": {"scale": None}},
        stage1={"*": {"heldout": 0}, "text": RECIPE_B_TEXT},
    )
    uses_heldout = False

    def __init__(self, params: DFRParams) -> None:
        super().__init__(params)
        import_module("sklearn.linear_model")  # Takes a second, which is not the fit's time.

    def recipe(self, stage1: Recipe) -> Recipe:
        return stage1.updated(moments=self.params.scale == "train")

    def check(self, recipe: Recipe, data: Outline) -> None:
        _check_classes(data.validation_y, data.n_classes)

    def fit(self, task: FeatureTask) -> Fit:
        _check_classes(task.validation.y, task.n_classes)
        solver = _Solver(task.n_classes, task.val.x.shape[1], task.rng("dfr"))
        tuning = task.target.take(solver.subset(task.target))
        scale = moments_of([tuning.x])
        grid = C_GRID if self.params.c is None else (self.params.c,)
        heads = {c: solver.fit(tuning.x, tuning.y, scale, c) for c in grid}
        predictions = {c: head.predict(task.val.inputs) for c, head in heads.items()}
        c = max(grid, key=lambda c: (task.worst_group(task.val, predictions[c]), c))

        whole = task.validation
        scale = _train_moments(task) if self.params.scale == "train" else moments_of([whole.x])
        subsets = [solver.subset(whole) for _ in range(self.params.subsets)]
        members = [solver.fit(whole.x[rows], whole.y[rows], scale, c) for rows in subsets]
        weight = np.mean([member.weight for member in members], axis=0)
        bias = np.mean([member.bias for member in members], axis=0)
        return Fit(
            LinearHead(weight, bias),
            # The final head has seen val, so the honest val score is the tuning head's.
            selected_on=task.val,
            val_logits=heads[c].logits(task.val.x),
            flags=[] if solver.converged else ["the solver did not converge"],
            details={"c": c, "subset_size": len(subsets[0])},
        )


class _Solver:
    def __init__(self, n_classes: int, n_columns: int, rng: np.random.Generator) -> None:
        self.n_classes, self.rng = n_classes, rng
        self._of_class = [SparseLogistic(n_columns, rng) for _ in range(n_classes)]

    @property
    def converged(self) -> bool:
        return all(solver.converged for solver in self._of_class)

    def subset(self, split: Split) -> IntArray:
        rows = balanced_subset(split.group_ids(), self.rng)
        if len(np.unique(split.y[rows])) < len(np.unique(split.y)):
            # Groups that span classes can leave one out by chance: balance within each class.
            return balanced_subset(split.group_ids() * self.n_classes + split.y, self.rng)
        return rows

    def fit(self, x: FloatArray, y: IntArray, scale: FloatArray, c: float) -> LinearHead:
        """Fits on standardised features, one class against the rest; returns a head on raw ones."""
        interrupt.check()
        mean, deviation = scale
        x = x - mean
        x /= deviation
        weight, bias = np.zeros((self.n_classes, x.shape[1])), np.zeros(self.n_classes)
        for label in [1] if self.n_classes == 2 else range(self.n_classes):
            if len(np.unique(y == label)) == 1:  # a rare class can miss the tuning half
                bias[label] = np.inf if y[0] == label else -np.inf
                continue
            slopes, intercept = self._of_class[label].fit(x, y == label, c)
            weight[label] = slopes / deviation
            bias[label] = intercept - weight[label] @ mean
        return LinearHead(weight, bias)


def _check_classes(y: IntArray, n_classes: int) -> None:
    if len(missing := np.setdiff1d(np.arange(n_classes), y)):
        raise BenchError(
            f"DFR fits on validation rows, and class {missing[0]} has none. "
            "Add validation rows of that class, or leave DFR out."
        )


def _train_moments(task: FeatureTask) -> FloatArray:
    if task.stage1 is not None and task.stage1.moments is not None:
        return task.stage1.moments
    if not len(task.train):
        raise BenchError("dfr.scale=train needs rows without a group. Give some, or drop it.")
    return moments_of([task.train.x])
