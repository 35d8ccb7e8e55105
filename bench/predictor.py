"""What a method returns, for the harness to score."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bench.inputs import ArrayInputs, Inputs
from bench.support.arrays import FloatArray, IntArray

_VALUES_A_BLOCK = 1 << 19


class Predictor(Protocol):
    def predict(self, inputs: Inputs) -> IntArray: ...


@dataclass(frozen=True, eq=False)
class LinearHead:
    weight: FloatArray  # classes × d
    bias: FloatArray

    def logits(self, x: FloatArray) -> FloatArray:
        # float64 keeps predictions alike on every machine; blocks keep the converted copy small.
        weight = self.weight.astype(np.float64).T
        size = max(1, _VALUES_A_BLOCK // x.shape[1])
        blocks = [x[start : start + size] @ weight for start in range(0, len(x), size)]
        return np.concatenate(blocks) + self.bias

    def predict(self, inputs: Inputs) -> IntArray:
        if not isinstance(inputs, ArrayInputs):
            raise TypeError("a linear head predicts from features")
        return self.logits(inputs.array).argmax(axis=1)
