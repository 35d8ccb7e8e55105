"""Adds one offset for each group, and infers a row's attribute from its features."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from bench.adjustment import Adjustment, Outputs
from bench.engine.crossfit import FoldHeads, Standardised
from bench.engine.precision import full_precision
from bench.inputs import Inputs
from bench.levelling.objective import maximise
from bench.levelling.offsets import class_offsets
from bench.method import Budget
from bench.predictor import LinearHead, Predictor, softmax
from bench.support.arrays import BoolArray, FloatArray, IntArray

from ..cross_fitted._cross_fitting import FOLDS, balanced_heads

WIDTH, POWER, SHARPNESS = 0.7, -0.2, 30
SHRINKAGE = 0.05  # of a group's squared offset, over its number of rows
FACTOR_PULL = 1e-3  # on the squared logarithm of the scale, which is otherwise free to drift
_LARGEST_EXPONENT = 30


@dataclass(frozen=True, eq=False)
class GroupOffsets(Predictor, kind="group-offsets"):
    """class_offsets + scale · log Σ_a exp(group_offsets[class, a]) · p(a | x)."""

    class_offsets: FloatArray
    group_offsets: FloatArray  # classes × attributes
    scale: float
    attribute: LinearHead
    present: BoolArray  # the classes that have validation rows

    def logits(self, inputs: Inputs) -> FloatArray:
        chances = softmax(self.attribute.logits(inputs))
        shifts = self.scale * np.log(chances @ np.exp(self.group_offsets).T)
        # The fit cannot see what all present classes share, so an absent one must share it too.
        shifts[:, ~self.present] = shifts[:, self.present].mean(axis=1, keepdims=True)
        return self.class_offsets + shifts

    def traced(self, x: torch.Tensor) -> torch.Tensor:
        chances = self.attribute.traced(x)[:, -self.group_offsets.shape[1] :].softmax(1)
        shifts = self.scale * (chances @ x.new_tensor(np.exp(self.group_offsets).T)).log()
        shared = np.outer(self.present, ~self.present) / self.present.sum() + np.diag(self.present)
        return x.new_tensor(self.class_offsets) + shifts @ x.new_tensor(shared)


class Level(Adjustment):
    name = "level"
    budget = Budget(train=False, val="fit")
    reads_features = True
    spreads = True

    def fit(self, given: Outputs, mean_shares: Sequence[float]) -> list[GroupOffsets]:
        objective, n_classes = given.objective, given.logits.shape[1]
        attributes = np.unique(given.rows.row_attributes(n_classes).values, return_inverse=True)[1]
        sizes = np.zeros((n_classes, attributes.max() + 1))
        np.add.at(sizes, (given.rows.y, attributes), 1)
        head, chances = _attribute_model(given, attributes, 1 / sizes[given.rows.y, attributes])

        def parts(point: FloatArray) -> tuple[FloatArray, float]:
            point = point.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
            # A group without rows keeps an offset of 0.
            return point[1:].reshape(sizes.shape) * (sizes > 0), float(np.exp(point[0]))

        def value(point: FloatArray, base: FloatArray, share: float) -> tuple[float, FloatArray]:
            offsets, factor = parts(point)
            mixed = chances @ np.exp(offsets).T
            score, slopes = objective.smoothed(
                base + factor * np.log(mixed), WIDTH, SHARPNESS, share, POWER
            )
            pull = SHRINKAGE * offsets / sizes.clip(min=1)
            on_offsets = factor * np.exp(offsets) * ((slopes / mixed).T @ chances) - 2 * pull
            on_factor = factor * (slopes * np.log(mixed)).sum() - 2 * FACTOR_PULL * point[0]
            score -= (pull * offsets).sum() + FACTOR_PULL * point[0] ** 2
            return score, np.r_[on_factor, (on_offsets * (sizes > 0)).ravel()]

        found = []
        starts = class_offsets(given.logits, objective, mean_shares)
        unit = objective.deviation(given.logits + starts[0])
        for share, start in zip(mean_shares, starts, strict=True):
            own = partial(value, base=(given.logits + start) / unit, share=share)
            offsets, factor = parts(maximise(own, np.zeros(1 + sizes.size)))
            found.append(GroupOffsets(start, offsets, unit * factor, head, sizes.sum(axis=1) > 0))
        return found


def _attribute_model(
    given: Outputs, attributes: IntArray, weights: FloatArray
) -> tuple[LinearHead, FloatArray]:
    """The folds' mean model, and each row's probabilities from the fold that left it out."""
    x, device = given.rows.x, given.device
    if not attributes.any():
        return LinearHead(np.zeros((1, x.shape[1])), np.zeros(1)), np.ones((len(x), 1))
    parts = attributes, weights.astype(np.float32), given.rows.folds(FOLDS, given.rng)
    labels, shares, folds = (torch.from_numpy(part).to(device) for part in parts)
    with torch.inference_mode(), full_precision(device):
        features = Standardised([(torch.from_numpy(x), torch.arange(len(x)))], device)
        heads = FoldHeads(features.x, labels, int(attributes.max()) + 1, folds, FOLDS)
        factor = balanced_heads(heads, labels, shares, folds)
        weight, bias = features.raw_head(factor * heads.heads.mean(0))
        logits = (factor * heads.out_of_fold()).cpu().numpy()
    return LinearHead(weight.cpu().numpy(), bias.cpu().numpy()), softmax(logits)
