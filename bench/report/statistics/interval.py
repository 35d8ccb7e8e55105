"""A confidence interval for a difference in worst-group accuracy, paired over seeds and rows.

A minimum over groups is biased downwards, the more so the closer the groups are, and no test set
can tell close groups from tied ones. A percentile bootstrap misses its coverage for that reason.
Here the test set's noise is drawn twice for each method, with the groups a little further apart
than they look and as close as the data allow, and the interval spans every combination.
"""

from dataclasses import dataclass
from itertools import product
from math import comb

import numpy as np
from scipy.special import ndtri, stdtrit

from bench.support.arrays import BoolArray, FloatArray

_DRAWS = 2000
_TIE_RISK = 0.025  # of taking a group that ties with the worst for a better one
_FURTHER = 0.5  # standard errors; with none, 16 tied groups fell short of their coverage
_UNSEEN_ROWS = 0.5  # a small group without an error is not known to be perfect


@dataclass(frozen=True)
class Difference:
    """Fractions."""

    estimate: float
    low: float
    high: float


def worst_group_difference(
    first: BoolArray, second: BoolArray, groups: BoolArray, level: float
) -> Difference:
    """`first` and `second` (seeds × rows) say which rows each got right; `groups` is rows × groups.

    With one seed the interval covers the choice of test rows alone.
    """
    groups = groups[:, groups.any(axis=0)]
    accuracy, noise = _accuracy_and_noise(np.stack([first, second]), groups)
    by_seed = accuracy[0].min(axis=1) - accuracy[1].min(axis=1)
    estimate, n_seeds, quantile = by_seed.mean(), len(by_seed), (1 + level) / 2
    seed_margin = 0.0
    if n_seeds > 1:
        seed_margin = stdtrit(n_seeds - 1, quantile) * by_seed.std(ddof=1) / np.sqrt(n_seeds)
    ends = []
    for first_error, second_error in product(*map(_errors_of_minimum, accuracy, noise)):
        error = first_error - second_error
        # Each part keeps its own quantile, so few seeds never borrow the test rows' certainty.
        margin = np.hypot(seed_margin, ndtri(quantile) * error.std())
        ends += [estimate - error.mean() - margin, estimate - error.mean() + margin]
    return Difference(float(estimate), float(max(min(ends), -1)), float(min(max(ends), 1)))


def _accuracy_and_noise(correct: BoolArray, groups: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Accuracy (methods × seeds × groups), and draws (a last axis) of how new rows would move it.

    All runs share each row, so the draws carry the pairing. They are a Gaussian multiplier
    bootstrap, summed in closed form over the rows that belong to the same groups.
    """
    rng = np.random.default_rng(0)  # the same runs always give the same interval
    runs, sizes = correct.reshape(-1, len(groups)), groups.sum(axis=0)
    accuracy = np.column_stack([runs[:, members].mean(axis=1) for members in groups.T])
    noise = np.zeros((*accuracy.shape, _DRAWS))
    packed = np.ascontiguousarray(np.packbits(groups, axis=1))
    _, kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    for kind in range(kinds.max() + 1):
        rows = np.flatnonzero(kinds == kind)
        values = np.vstack([runs[:, rows], np.ones(len(rows))])
        variances, axes = np.linalg.eigh(values @ values.T)
        root = axes * np.sqrt(variances.clip(0)) @ axes.T
        sums = root @ rng.standard_normal((len(values), _DRAWS))
        for group in np.flatnonzero(groups[rows[0]]):
            noise[:, group] += (sums[:-1] - accuracy[:, [group]] * sums[-1]) / sizes[group]
    shape = (*correct.shape[:2], len(sizes))
    unseen = rng.standard_normal((len(correct), 1, len(sizes), _DRAWS)) / sizes[:, None]
    return accuracy.reshape(shape), noise.reshape(*shape, -1) + np.sqrt(_UNSEEN_ROWS) * unseen


def _errors_of_minimum(accuracy: FloatArray, noise: FloatArray) -> list[FloatArray]:
    """Draws of the error in one method's mean worst-group accuracy, for each spacing of groups."""
    seeds, worst = np.arange(len(accuracy)), accuracy.argmin(axis=1)
    gaps = accuracy - accuracy.min(axis=1, keepdims=True)
    n_pairs = max(1, comb(accuracy.shape[1], 2))
    gap_errors = (noise - noise[seeds, worst][:, None]).std(axis=-1)
    closest = gaps + ndtri(_TIE_RISK / n_pairs) * gap_errors
    spacings = [gaps + _FURTHER * gap_errors, closest.clip(0)]
    return [(spacing[..., None] + noise).min(axis=1).mean(axis=0) for spacing in spacings]
