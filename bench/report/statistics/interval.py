"""A confidence interval for a difference in a metric, paired over seeds and rows.

A minimum over groups is biased downwards, the more so the closer the groups are, and no test set
can tell close groups from tied ones. A percentile bootstrap misses its coverage for that reason.
Here the bias is drawn twice for each method, with the groups a little further apart than they look
and much closer. The middle is subtracted, and half of the range counts as one more standard error.
Every other metric is a sum of such minima, if only over one candidate, and is treated alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtrit

from bench.report.formulas import Ratios
from bench.support.arrays import BoolArray, FloatArray

_DRAWS = 2000
_VALUES_A_BLOCK = 1 << 22
# These two were chosen on tests/report/statistics/coverage.py, with other draws than it reports.
_SPACINGS = (0.5, 0, -2)  # standard errors by which a group's gap to the worst is changed
_COUNTED_TWICE = 0.5  # of the rows' noise in the seeds' spread; all of it would cover too little
_SMALLEST_P = 1e-12
_UNSEEN_ROWS = 0.5  # a small group without an error is not known to be perfect


@dataclass(frozen=True)
class Difference:
    """Fractions."""

    estimate: float
    bias: float
    test_error: float  # the standard error from the test rows and from the bias
    seed_variance: float  # of one seed's difference
    n_seeds: int
    level: float

    @property
    def low(self) -> float:
        return max(self.estimate - self.bias - self._margin(1 - self.level), -1)

    @property
    def high(self) -> float:
        return min(self.estimate - self.bias + self._margin(1 - self.level), 1)

    @property
    def p(self) -> float:
        """The least risk at which the interval leaves out 0."""

        def excess(log_risk: float) -> float:
            return self._margin(np.exp(log_risk)) - abs(self.estimate - self.bias)

        if excess(np.log(_SMALLEST_P)) < 0:
            return _SMALLEST_P
        return 1.0 if excess(0) >= 0 else float(np.exp(brentq(excess, np.log(_SMALLEST_P), 0)))

    def seeds_for(self, risk: float, most: int) -> int | None:
        """How many would leave out 0, if the difference and its spread stayed as they are."""
        counts = range(self.n_seeds + 1, most + 1) if self.n_seeds > 1 else ()
        gap = abs(self.estimate - self.bias)
        return next((n for n in counts if replace(self, n_seeds=n)._margin(risk) < gap), None)

    def _margin(self, risk: float) -> float:
        """Each part keeps its own quantile, so few seeds never borrow the test rows' certainty."""
        of_seeds = 0.0
        if self.n_seeds > 1:
            of_seeds = stdtrit(self.n_seeds - 1, risk / 2) * np.sqrt(
                self.seed_variance / self.n_seeds
            )
        return float(np.hypot(of_seeds, ndtri(risk / 2) * self.test_error))


def worst_group_difference(
    first: BoolArray, second: BoolArray, groups: BoolArray, level: float
) -> Difference:
    """`first` and `second` (seeds × rows) say which rows each got right; `groups` is rows × groups.

    With one seed the interval covers the choice of test rows alone.
    """
    groups = groups[:, groups.any(axis=0)]
    accuracy, noise = _accuracy_and_noise(np.stack([first, second]), groups)
    return _difference(accuracy[:, None], noise[:, None], level)


def metric_difference(
    first: Sequence[Ratios], second: Sequence[Ratios], level: float
) -> Difference:
    """Of one metric, with a run of each method for each seed."""
    runs, sign = [*first, *second], first[0].sign
    shape = 2, len(first)
    values = np.array([run.combine(run.values) for run in runs])
    noise = np.array([r.combine(own) for r, own in zip(runs, _ratio_noise(runs), strict=True)])
    values, noise = (own.reshape(*shape, *own.shape[1:]).swapaxes(1, 2) for own in (values, noise))
    # The difference of two negated metrics is that of the two in the other order.
    return _difference(values[::sign], noise[::sign], level)


def over_splits(each: Sequence[Difference], test_share: float) -> Difference:
    """From one seed's difference on each of several splits of the same rows.

    The spread over splits holds the luck of each one's test rows, but not that of the whole
    dataset, which no number of splits averages away.
    """
    estimates, biases, errors = np.transpose([[d.estimate, d.bias, d.test_error] for d in each])
    of_dataset = float(np.sqrt(test_share * np.mean(errors**2) + np.mean(biases) ** 2))
    variance = float(estimates.var(ddof=1))
    estimate, bias = float(estimates.mean()), float(biases.mean())
    return Difference(estimate, bias, of_dataset, variance, len(each), each[0].level)


def _difference(values: FloatArray, noise: FloatArray, level: float) -> Difference:
    """`values` are methods × minima × seeds × candidates, and `noise` has draws as a last axis."""
    first, second = values.min(axis=-1).sum(axis=1)
    by_seed = first - second
    # Methods × spacings × seeds × draws.
    errors = np.array(
        [
            np.sum(list(map(_errors_of_minimum, *own)), axis=0)
            for own in zip(values, noise, strict=True)
        ]
    )
    biases, drawn = errors.mean(axis=(2, 3)), errors[0, 1] - errors[1, 1]
    middles = (biases[:, 0] + biases[:, -1]) / 2
    test_error = np.hypot(drawn.mean(axis=0).std(), np.ptp(biases, axis=1).sum() / 2)
    variance = 0.0
    if len(by_seed) > 1:
        share = _COUNTED_TWICE if len(by_seed) > 2 else 0  # two seeds' spread is too unsure
        variance = by_seed.var(ddof=1) - share * drawn.var(axis=0, ddof=1).mean()
    estimate, bias = float(by_seed.mean()), float(middles[0] - middles[1])
    return Difference(estimate, bias, float(test_error), max(variance, 0), len(by_seed), level)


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
        sums = _normal_draws(values @ values.T, rng)
        for group in np.flatnonzero(groups[rows[0]]):
            noise[:, group] += (sums[:-1] - accuracy[:, [group]] * sums[-1]) / sizes[group]
    shape = (*correct.shape[:2], len(sizes))
    unseen = rng.standard_normal((len(correct), 1, len(sizes), _DRAWS)) / sizes[:, None]
    return accuracy.reshape(shape), noise.reshape(*shape, -1) + np.sqrt(_UNSEEN_ROWS) * unseen


def _ratio_noise(runs: Sequence[Ratios]) -> list[FloatArray]:
    """For each run, ratios × draws of how new rows would move them: that bootstrap, linearised."""
    rng, widths = np.random.default_rng(0), [len(run.values) for run in runs]
    covariance, step = np.zeros((sum(widths),) * 2), _VALUES_A_BLOCK // sum(widths) + 1
    for start in range(0, len(runs[0].numerators), step):
        influences = np.hstack([run.influences(slice(start, start + step)) for run in runs])
        covariance += influences.T @ influences
    draws = np.split(_normal_draws(covariance, rng), np.cumsum(widths)[:-1])
    unseen = np.sqrt(_UNSEEN_ROWS) * rng.standard_normal((2, widths[0], _DRAWS))
    by_run = np.repeat(unseen, len(runs) // 2, axis=0)  # a method's seeds share them
    return [d + u / run.sizes[:, None] for run, d, u in zip(runs, draws, by_run, strict=True)]


def _normal_draws(covariance: FloatArray, rng: np.random.Generator) -> FloatArray:
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(variances.clip(0)) @ axes.T
    return root @ rng.standard_normal((len(covariance), _DRAWS))


def _errors_of_minimum(accuracy: FloatArray, noise: FloatArray) -> list[FloatArray]:
    """Draws of the error in each seed's minimum, for each spacing of its candidates."""
    seeds, worst = np.arange(len(accuracy)), accuracy.argmin(axis=1)
    gaps = accuracy - accuracy.min(axis=1, keepdims=True)
    gap_errors = (noise - noise[seeds, worst][:, None]).std(axis=-1)
    spacings = [(gaps + change * gap_errors).clip(0) for change in _SPACINGS]
    return [(spacing[..., None] + noise).min(axis=1) for spacing in spacings]
