import numpy as np
import pytest

from bench.report.statistics.elo import ratings


def test_it_agrees_with_bencheval():
    rng = np.random.RandomState(0)
    strengths = 0.6 + 0.03 * np.arange(5)[:, None, None]
    scores = (strengths + 0.04 * rng.randn(5, 6, 1) + 0.03 * rng.randn(5, 6, 5)).round(2)
    theirs = [1000, 1020.29, 1314.77, 1224.35, 1489.10]  # bencheval 0.1.0's compute_mle_elo
    assert [own.elo for own in ratings(scores, 0)] == pytest.approx(theirs, abs=0.2)


def test_odds_of_ten_are_400_points_and_a_tie_counts_half():
    ours = np.array([[1] * 9 + [0] * 2])
    weak, strong = ratings(np.stack([0 * ours, ours]), 0)
    assert strong.elo == pytest.approx(1400, abs=0.2)
    assert (strong.win_rate, weak.win_rate) == pytest.approx((10 / 11, 1 / 11))


def test_a_method_that_never_wins_has_a_rating():
    found = ratings(np.arange(40.0)[:, None, None] + np.zeros((3, 5)), None)
    assert (np.diff([own.elo for own in found]) > 0).all()
    assert np.mean([own.elo for own in found]) == pytest.approx(1000)


def test_the_intervals_cover_equal_methods_over_tasks():
    rng = np.random.default_rng(0)
    draws = (rng.normal(size=(10, 16, 1)) + rng.normal(size=(10, 16, 5)) for _ in range(100))
    covered = [own.low < 1000 < own.high for scores in draws for own in ratings(scores, None)]
    assert 0.93 < np.mean(covered) < 0.98
