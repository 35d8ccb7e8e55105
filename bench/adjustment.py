"""The part that moves a finished model's logits, as in `--methods erm+threshold`."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import Field

from bench.data import Split
from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs
from bench.labelling.spread import spread
from bench.levelling.objective import Objective, finite
from bench.levelling.price import MEAN_SHARES, Prices
from bench.method import Part
from bench.params import Params
from bench.predictor import Predictor, outputs
from bench.support import interrupt
from bench.support.arrays import FloatArray, stream

if TYPE_CHECKING:
    import torch

_FOLDS = 5


class AdjustmentParams(Params):
    max_cost: float | None = Field(
        None,
        ge=0,
        lt=1,
        description="The most mean validation accuracy that the adjustment may lose, as in 0.02.",
    )


@dataclass(frozen=True, eq=False)
class Outputs:
    """A model's logits on validation rows that it did not fit."""

    rows: Split  # with groups only if the adjustment's budget lets it fit on them
    logits: FloatArray
    objective: Objective
    rng: np.random.Generator
    device: "torch.device"


class Adjustment(Part):
    Params: ClassVar[type[Params]] = AdjustmentParams
    reads_features: ClassVar[bool] = False  # in `Outputs.rows.x`

    @abstractmethod
    def fit(self, given: Outputs, mean_shares: Sequence[float]) -> Sequence[Predictor]:
        """For each share that mean accuracy has in the objective, what to add to the logits."""


@dataclass(frozen=True, eq=False)
class Shifted(Predictor, kind="shifted"):
    base: Any
    shift: Predictor
    strength: float
    n_classes: int

    def logits(self, inputs: Inputs) -> FloatArray:
        base, inputs = on_features(self.base, inputs)
        return logits_of(base, inputs, self.n_classes) + self.strength * self.shift.logits(inputs)

    def traced(self, x: Any) -> Any:
        return self.base.traced(x) + self.strength * self.shift.traced(x)


def on_features(predictor: Any, inputs: Inputs) -> tuple[Any, Inputs]:
    """A network of images or text as its head and its features, so that one pass gives both."""
    if inputs.kind == "features" or getattr(type(predictor), "_kind", None) != "network":
        return predictor, inputs
    return predictor.head(), ArrayInputs(predictor.features(inputs))


def logits_of(predictor: Any, inputs: Inputs, n_classes: int) -> FloatArray:
    if (logits := outputs(predictor, inputs, n_classes)[1]) is None:
        raise BenchError("The model gives classes and no scores, so there is nothing to adjust.")
    return finite(logits)


@dataclass(frozen=True, eq=False)
class Adjusting:
    """One adjustment of one model. `rows` have their groups, which it keeps to the budget."""

    adjustment: Adjustment
    rows: Split
    logits: FloatArray
    mean_weights: FloatArray | None
    seed: int
    device: "torch.device"

    @classmethod
    def of(
        cls,
        adjustment: Adjustment,
        rows: Split,
        logits: FloatArray,
        mean_weights: FloatArray | None,
        seed: int,
        device: "torch.device",
    ) -> "Adjusting":
        """Rows without a group are given one, or else left out."""
        used = rows.take(rows.labelled)
        if adjustment.spreads:
            used = spread(rows, logits.shape[1], stream(seed, "spread"))
        if used.membership().shape[1] != rows.membership().shape[1]:
            mean_weights = None
        logits = logits[np.isin(rows.rows, used.rows)]
        return cls(adjustment, used, logits, mean_weights, seed, device)

    def candidates(
        self, mask: Any = None, mean_shares: Sequence[float] = MEAN_SHARES
    ) -> tuple[Sequence[Predictor], Prices]:
        """Fitted on the rows in `mask`, or on all."""
        interrupt.check()
        mask = np.ones(len(self.rows), bool) if mask is None else mask
        rows, logits = self.rows.take(mask), self.logits[mask]
        objective = Objective(rows.y, rows.membership(), self.mean_weights)
        seen = rows if self.adjustment.budget.val == "fit" else rows.without_groups()
        given = Outputs(seen, logits, objective, stream(self.seed, "adjustment"), self.device)
        shifts = self.adjustment.fit(given, mean_shares)
        return shifts, Prices(objective, logits, [own.logits(rows.inputs) for own in shifts])

    def out_of_fold(self) -> FloatArray:
        """Each row's logits under an adjustment that was fitted without it."""
        max_cost, adjusted = self.adjustment.params.max_cost, self.logits.copy()
        folds = self.rows.folds(_FOLDS, stream(self.seed, "adjustment folds"))
        for left_out in (folds == fold for fold in np.unique(folds)):
            if self.rows.membership()[~left_out].any():
                shares = MEAN_SHARES[:1] if max_cost is None else MEAN_SHARES
                shifts, prices = self.candidates(~left_out, shares)
                index, strength = prices.within(max_cost)
                inputs = self.rows.take(left_out).inputs
                adjusted[left_out] += strength * shifts[index].logits(inputs)
        return adjusted
