"""Holm's correction, the test across datasets, and what more seeds would decide."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from bench.report.statistics.across import Across, holm
from bench.report.statistics.interval import Difference
from tests.report.fake import config


def test_holm_on_a_worked_example():
    assert holm([0.01, 0.04, 0.03, 0.005, 0.9]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.9])


@pytest.mark.parametrize("n", [2, 3, 8])
def test_the_test_across_datasets_is_scipys(n):
    first, second = np.random.default_rng(n).uniform(0.7, 0.72, (2, n))
    ours, theirs = Across.of(first - second, 0.9, 1), stats.ttest_rel(first, second)
    assert [ours.p, ours.low, ours.high] == pytest.approx(
        [theirs.pvalue, *theirs.confidence_interval(0.9)]
    )
    assert (ours.wins, ours.losses) == (sum(first > second), sum(first < second))
    assert Across.of(first - second, 0.9, -1).wins == ours.losses


def test_p_is_students_without_test_noise_and_normal_without_seed_noise():
    assert Difference(0.05, 0, 0, 0.03**2, 4, 0.95).p == pytest.approx(
        2 * stats.t.sf(0.05 / 0.015, 3)
    )
    assert Difference(-0.05, 0, 0.02, 0, 1, 0.95).p == pytest.approx(2 * stats.norm.sf(2.5))
    assert Difference(0, 0, 0.02, 0, 3, 0.95).p == 1


def test_more_seeds_are_advised_only_where_they_would_decide():
    noisy = Difference(0.05, 0, 0.01, 0.04**2, 2, 0.95)
    needed = noisy.seeds_for(0.05, 50)
    assert replace(noisy, n_seeds=needed).low > 0 >= replace(noisy, n_seeds=needed - 1).low
    assert replace(noisy, test_error=0.03).seeds_for(0.05, 50) is None


def test_a_clear_lead_is_told_among_many_pairs_and_datasets_are_corrected_apart(bench, fake, rows):
    for index, dataset in enumerate("abc"):
        fake.add(config("erm", dataset), [40, 42, 43])
        for method in ("dfr", "jtt", "cmr", "gsr"):
            fake.add(config(method, dataset), [80 + index, 79 + index, 82 + index])
    found = rows("compare", "--baseline", "erm")
    assert [own["better"] for own in found] == [own["a"] for own in found] and len(found) == 12
    assert {(own["across_wins"], own["across_losses"]) for own in found} == {(3, 0)}
    alone = rows("compare", "--baseline", "erm", "--datasets", "a")
    assert [own["p"] for own in alone] == [own["p"] for own in found[:4]]
    assert alone[0]["p"] == pytest.approx(4 * rows("compare", "gsr", "erm")[0]["p"])
    assert "GSR (3 wins, 0 losses)" in bench("compare", "gsr", "erm").stdout
