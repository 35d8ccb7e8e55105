"""The adjustments against known optima, finite differences and brute force."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.stats import norm

from bench import registry
from bench.adjustment import Adjusting
from bench.data import Split
from bench.data.groups import membership
from bench.inputs import ArrayInputs
from bench.levelling.objective import Objective
from bench.levelling.offsets import class_offsets
from bench.methods.adjustments import level

both = pytest.mark.parametrize("how", ["threshold", "level"])


def adjusting(how, x, y, a, logits, **params):
    groups, kind = (a.max() + 1) * y + a, registry.adjustments()[how]
    rows = Split(ArrayInputs(x), y, membership(groups, groups.max() + 1), groups, attributes=a)
    return Adjusting(kind(kind.Params(**params)), rows, logits, None, 1, torch.device("cpu"))


def shortcut(n, seed, n_classes=2):
    """Logits that add a visible attribute to the last class's evidence."""
    rng = np.random.default_rng(seed)
    y, a = rng.integers(n_classes, size=n), rng.integers(2, size=n)
    logits = 2 * np.eye(n_classes)[y] + rng.normal(size=(n, n_classes))
    logits[:, -1] += 3 * a
    return np.c_[6 * a + rng.normal(size=n), rng.normal(size=n)], y, a, logits


def worst(logits, y, a):
    right = logits.argmax(1) == y
    return min(right[(y == k) & (a == j)].mean() for k in set(y) for j in set(a))


@pytest.mark.parametrize("share, power", [(0, 0), (0.6, -0.2)])
def test_the_objectives_gradient_is_its_finite_difference(share, power):
    rng = np.random.default_rng(0)
    y, logits = np.arange(24) % 3, rng.normal(size=(24, 3))
    objective = Objective(y, rng.random((24, 4)) < 0.5, [0.1, 0.2, 0.3, 0.4])

    def smoothed(flat):
        return objective.smoothed(flat.reshape(24, 3), 0.5, 10, share, power)

    expected = approx_fprime(logits.ravel(), lambda flat: smoothed(flat)[0], 1e-7)
    np.testing.assert_allclose(smoothed(logits.ravel())[1].ravel(), expected, atol=1e-6)


def test_levels_gradient_is_its_finite_difference(monkeypatch):
    errors = []

    def checking(function, start):
        point = np.random.default_rng(0).normal(size=len(start)) / 3
        expected = approx_fprime(point, lambda at: function(at)[0], 1e-7)
        errors.append(abs(function(point)[1] - expected).max() / abs(expected).max())
        return start

    monkeypatch.setattr(level, "maximise", checking)
    adjusting("level", *shortcut(90, 0, 3)).candidates()
    assert errors and max(errors) < 1e-4


def test_the_threshold_of_two_gaussians_is_the_minimax_one():
    """Means of -1 and 1 with deviations of 0.5 and 1.5 are equally far from -0.5."""
    rng = np.random.default_rng(0)
    y = (rng.random(40_000) < 0.2).astype(int)
    scores = rng.normal(2 * y - 1, 0.5 + y)
    (offsets,) = class_offsets(np.c_[0 * scores, scores], Objective(y, membership(y, 2), None))
    assert offsets[0] - offsets[1] == pytest.approx(-0.5, abs=0.08)


def test_three_offsets_are_as_good_as_a_grids_best():
    _, y, a, logits = shortcut(6000, 0, 3)
    (offsets,) = class_offsets(logits, Objective(y, membership(2 * y + a, 6), None))
    grid = np.arange(-3, 3, 0.2)
    best = max(worst(logits + np.array([0, b, c]), y, a) for b in grid for c in grid)
    assert worst(logits + offsets, y, a) > best - 0.015


@pytest.mark.parametrize("n_classes, ideal", [(2, norm.cdf(2**0.5)), (3, 0.866)])
def test_level_removes_a_shortcut_that_a_threshold_cannot(n_classes, ideal):
    (x, y, a, logits), reached = shortcut(20_000, 1, n_classes), {}
    for how in ("threshold", "level"):
        shifts, _ = adjusting(how, *shortcut(3000, 0, n_classes)).candidates()
        reached[how] = worst(logits + shifts[0].logits(ArrayInputs(x)), y, a)
    assert reached["level"] > ideal - 0.03 and reached["threshold"] < ideal - 0.15


@both
def test_a_rows_own_label_cannot_reach_its_validation_logits(how, monkeypatch):
    x, y, a, logits = shortcut(200, 0)
    monkeypatch.setattr(Split, "folds", lambda self, count, rng: np.arange(len(self)) % count)
    in_first = np.arange(200) % 5 == 0
    before, after = (
        adjusting(how, x, labels, a, logits).out_of_fold()
        for labels in (y, np.where(in_first, 1 - y, y))
    )
    assert np.array_equal(before[in_first], after[in_first])
    assert not np.allclose(before[~in_first], after[~in_first])


def test_a_threshold_is_not_shown_the_groups():
    own, seen = adjusting("threshold", *shortcut(100, 0)), []

    class Spy(type(own.adjustment)):
        def fit(self, given, mean_shares):
            seen.append(given.rows)
            return super().fit(given, mean_shares)

    replace(own, adjustment=Spy(own.adjustment.params)).candidates()
    assert seen[0].groups is None and seen[0].attributes is None


@both
def test_a_price_is_kept_and_a_higher_one_buys_more(how):
    rng = np.random.default_rng(0)
    y, a = (rng.random(3000) < 0.1).astype(int), rng.integers(2, size=3000)
    logits = np.c_[np.zeros(3000), rng.normal(y, 1) + 0.5 * a - 3]
    x = np.c_[3 * a + rng.normal(size=3000)]
    shifts, prices = adjusting(how, x, y, a, logits).candidates()
    reached = []
    for max_cost in (0, 0.02, 0.1):
        index, strength = prices.within(max_cost)
        moved = logits + strength * shifts[index].logits(ArrayInputs(x))
        lost = (logits.argmax(1) == y).mean() - (moved.argmax(1) == y).mean()
        assert lost <= max_cost + 1e-9 and lost == pytest.approx(prices.cost(index, strength))
        reached.append(worst(moved, y, a))
    assert reached[0] + 0.05 < reached[1] < reached[2] - 0.1
    assert prices.within(0.9) == prices.within(None)


@given(
    how=st.sampled_from(["threshold", "level"]),
    rows=st.sampled_from([2, 5, 40]),
    n_classes=st.integers(2, 4),
    attributes=st.integers(1, 3),
    scale=st.sampled_from([0, 1e-6, 1, 1e6]),
)
def test_any_small_input_gives_finite_logits(how, rows, n_classes, attributes, scale):
    rng = np.random.default_rng(0)
    y, a = np.r_[0, 1, rng.integers(n_classes, size=rows - 2)], rng.integers(attributes, size=rows)
    x, logits = rng.normal(size=(rows, 2)), scale * rng.normal(size=(rows, n_classes))
    own = adjusting(how, x, y, a, logits, max_cost=0.01)
    assert all(np.isfinite(shift.logits(ArrayInputs(x))).all() for shift in own.candidates()[0])
    assert np.isfinite(own.out_of_fold()).all()
