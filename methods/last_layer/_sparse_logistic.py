"""Repeated ℓ1 logistic fits on the same columns, by liblinear on a working set.

Most coefficients are zero, and similar fits use similar columns. So a fit starts with the columns
that earlier ones used, and adds others until the optimality conditions hold for all.
"""

import warnings

import numpy as np

from bench.support.arrays import BoolArray, FloatArray

NEARLY_USED = 0.8
"""A column joins the working set once its gradient is this share of the penalty's."""
MOST_COLUMNS = 0.5
"""Beyond this share of the columns, one fit on all is cheaper than the risk of two."""


class SparseLogistic:
    def __init__(self, n_columns: int, rng: np.random.Generator) -> None:
        self.converged = True
        self._rng = rng
        self._c = 0.0
        self._useful = np.zeros(n_columns, dtype=bool)  # to any fit at the latest c

    def fit(self, x: FloatArray, positive: BoolArray, c: float) -> tuple[FloatArray, float]:
        """The w and b that minimise ‖w‖₁ + |b| + c · Σ logistic loss."""
        seed = int(self._rng.integers(2**31))
        # A weaker penalty than the last needs columns that nothing has pointed to yet.
        working = self._useful | (c > self._c)
        while True:
            if not 0 < working.mean() <= MOST_COLUMNS:
                working[:] = True
            columns = x if working.all() else x.compress(working, axis=1)
            slopes, bias, converged = _liblinear(columns, positive, c, seed)
            probability = (1 + np.tanh((columns @ slopes + bias) / 2)) / 2
            pull = c * np.abs((probability - positive) @ x)
            # Zero is optimal for a column whose gradient is within the penalty's.
            if not (pull[~working] > 1).any():
                break
            working |= pull > NEARLY_USED
        self._useful = (pull > NEARLY_USED) | (self._useful & (c == self._c))
        self._c = c
        self.converged &= converged
        weight = np.zeros(x.shape[1])
        weight[working] = slopes
        return weight, bias


def _liblinear(
    x: FloatArray, positive: BoolArray, c: float, seed: int
) -> tuple[FloatArray, float, bool]:
    from sklearn import config_context
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(
        C=c, l1_ratio=1, solver="liblinear", max_iter=1000, random_state=seed
    )
    # The features were checked when they were loaded.
    with warnings.catch_warnings(), config_context(assume_finite=True):
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(x, positive)
    return model.coef_[0], float(model.intercept_[0]), bool(model.n_iter_.max() < model.max_iter)
