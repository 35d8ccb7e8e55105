"""One offset a class."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bench.levelling.objective import Objective, maximise
from bench.support.arrays import FloatArray

WIDTH, SHARPNESS = 0.15, 40
_FIRST_WIDTH = 0.6  # so wide that rows far from the boundary still pull at it


def class_offsets(
    logits: FloatArray, objective: Objective, mean_shares: Sequence[float] = (0,)
) -> list[FloatArray]:
    """For each share that mean accuracy has in the objective."""
    present = np.unique(objective.y)
    centres = np.mean([np.median(_centred(logits[objective.y == k]), 0) for k in present], axis=0)
    start = np.zeros(logits.shape[1])
    start[present] = centres[present].mean() - centres[present]
    unit = objective.deviation(logits + start)
    scaled = logits / unit

    def value(offsets: FloatArray, width: float, share: float) -> tuple[float, FloatArray]:
        score, gradient = objective.smoothed(scaled + offsets, width, SHARPNESS, share)
        return score, gradient.sum(axis=0)

    found = [maximise(partial(value, width=_FIRST_WIDTH, share=0), start / unit)]
    for share in mean_shares:
        found.append(maximise(partial(value, width=WIDTH, share=share), found[-1]))
    return [unit * offsets for offsets in found[1:]]


def _centred(logits: FloatArray) -> FloatArray:
    return logits - logits.mean(axis=1, keepdims=True)
