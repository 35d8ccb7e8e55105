"""Adds one offset to each class's logit, chosen for the worst validation group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench.adjustment import Adjustment, Outputs
from bench.inputs import Inputs
from bench.levelling.offsets import class_offsets
from bench.method import Budget
from bench.predictor import Predictor
from bench.support.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class ClassOffsets(Predictor, kind="class-offsets"):
    offsets: FloatArray

    def logits(self, inputs: Inputs) -> FloatArray:
        return np.broadcast_to(self.offsets, (len(inputs), len(self.offsets)))

    def traced(self, x: Any) -> Any:
        return x.new_tensor(self.offsets)


class Threshold(Adjustment):
    name = "threshold"
    budget = Budget(train=False, val="select")

    def fit(self, given: Outputs, mean_shares: Sequence[float]) -> list[ClassOffsets]:
        return list(map(ClassOffsets, class_offsets(given.logits, given.objective, mean_shares)))
