import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import accuracy_score

from bench.data.groups import balanced_draws, balanced_subset, disjoint_groups, stratified_mask
from bench.data.metrics import score

seeds = st.integers(0, 2**32 - 1)
id_lists = st.lists(st.integers(0, 5), min_size=2, max_size=80).map(np.array)


@given(seeds)
def test_scores_match_scikit_learn_on_overlapping_groups(seed):
    rng = np.random.default_rng(seed)
    y, predicted = rng.integers(3, size=(2, 60))
    groups = rng.random((60, 4)) < [0.5, 0.3, 0, 0.9]
    scores = score(predicted, y, groups)
    expected = [accuracy_score(y[rows], predicted[rows]) for rows in groups.T[[0, 1, 3]]]
    assert scores.groups == pytest.approx([*expected[:2], None, expected[2]])
    assert scores.worst_group == scores.groups[scores.worst_index] == pytest.approx(min(expected))
    assert scores.mean == scores.plain_mean == pytest.approx(accuracy_score(y, predicted))


def test_a_weighted_mean_skips_an_absent_group():
    groups = np.array([[1, 0, 0], [1, 0, 0], [0, 1, 0]], bool)
    scores = score(np.array([1, 0, 1]), np.ones(3, int), groups, np.array([3.0, 1.0, 50.0]))
    assert scores.mean == pytest.approx((3 * 0.5 + 1) / 4)
    assert scores.plain_mean == pytest.approx(2 / 3)


@given(id_lists, seeds)
def test_halves_share_every_stratum_evenly(ids, seed):
    mask = stratified_mask(ids, len(ids) // 2, np.random.default_rng(seed))
    assert mask.sum() == len(ids) // 2
    for stratum in set(ids):
        assert abs(mask[ids == stratum].sum() - (~mask)[ids == stratum].sum()) <= 1


@given(id_lists, seeds)
def test_a_balanced_subset_is_exactly_balanced(ids, seed):
    rows = balanced_subset(ids, np.random.default_rng(seed))
    counts = np.unique(ids, return_counts=True)[1]
    assert len(set(rows)) == len(rows)
    assert np.unique(ids[rows], return_counts=True)[1].tolist() == [counts.min()] * len(counts)


def test_balanced_draws_give_each_group_an_equal_share():
    ids = np.repeat([0, 2, 3], [900, 90, 10])
    drawn = ids[balanced_draws(ids, 30_000, np.random.default_rng(0))]
    np.testing.assert_allclose(np.bincount(drawn) / 30_000, [1 / 3, 0, 1 / 3, 1 / 3], atol=0.01)


def test_a_row_trains_in_its_smallest_group():
    groups = np.array([[1, 1, 0], [1, 0, 0], [1, 1, 1], [0, 0, 0], [0, 0, 0]], bool)
    ids = disjoint_groups(groups, np.array([0, 0, 0, 0, 1]), sizes=np.array([50, 5, 20]))
    assert ids.tolist() == [1, 0, 1, 3, 4]


@pytest.mark.parametrize("covering", [False, True])
def test_a_stray_row_does_not_shrink_the_balanced_subset(covering):
    """The first row is in no group, or only in one that holds everyone."""
    group = np.repeat(np.arange(4), [100, 20, 30, 100])
    groups = np.column_stack([group[:, None] == np.arange(4), np.full(250, covering)])
    groups[0, :4] = False
    ids = disjoint_groups(groups, group // 2, groups.sum(0))
    assert np.array_equal(ids, group)
    assert len(balanced_subset(ids, np.random.default_rng(0))) == 80
