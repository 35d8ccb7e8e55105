import numpy as np
import pytest
from scipy import stats

from bench.report.metrics import METRICS
from bench.report.statistics.interval import metric_difference, worst_group_difference
from tests.report.fake import config
from tests.report.statistics.coverage import REGIMES, bench_interval, percentile_bootstrap, simulate
from tests.report.statistics.metric_coverage import CLEAR, ZERO, metric_coverage, sample, take


def test_with_one_group_and_seed_it_is_the_paired_interval_for_proportions():
    rng = np.random.default_rng(0)
    first = rng.random(2000) < 0.8
    second = first ^ (rng.random(2000) < 0.1)
    found = worst_group_difference(first[None], second[None], np.ones((2000, 1), bool), 0.95)
    expected = stats.ttest_rel(1.0 * first, 1.0 * second).confidence_interval()
    assert (found.low, found.high) == pytest.approx(expected, abs=0.001)


def test_where_seeds_vary_most_it_is_the_paired_t_interval():
    rng = np.random.default_rng(0)
    skill = rng.uniform(0.5, 0.9, 5) + rng.normal(0, 0.05, (2, 5))
    first, second = rng.random((2, 5, 50_000)) < skill[..., None]
    found = worst_group_difference(first, second, np.ones((50_000, 1), bool), 0.9)
    expected = stats.ttest_rel(first.mean(axis=1), second.mean(axis=1)).confidence_interval(0.9)
    assert (found.low, found.high) == pytest.approx(expected, abs=0.001)


@pytest.mark.parametrize("name", ["auroc", "macro-f1", "balanced"])
def test_a_smooth_metrics_interval_is_that_of_a_paired_bootstrap(name):
    (first,), (second,) = sample(np.random.default_rng(0), CLEAR, 1, 1000)
    formula = METRICS[name].formula

    def difference(rows):
        ours, theirs = (formula(take(run, rows)).metric() for run in (first, second))
        return ours - theirs

    draws = [difference(rows) for rows in np.random.default_rng(1).integers(1000, size=(400, 1000))]
    found = metric_difference([formula(first)], [formula(second)], 0.95)
    assert found.estimate == pytest.approx(difference(slice(None)))
    assert found.high - found.low == pytest.approx(2 * 1.96 * np.std(draws), rel=0.1)


@pytest.mark.parametrize("name", ["ece", "equalised-odds"])
def test_coverage_where_one_methods_gaps_are_truly_zero(name):
    coverage, width = metric_coverage(METRICS[name], ZERO, 30)
    assert coverage >= 0.9
    assert width < 0.25


def test_a_small_group_without_errors_is_not_certain_and_an_empty_one_is_ignored():
    right = np.ones((5, 10), bool)
    found = worst_group_difference(right, right, np.array([[True, False]] * 10), 0.95)
    assert found.low < -0.1 < found.estimate == 0 < 0.1 < found.high


@pytest.mark.parametrize(
    "name",
    [
        "the same, seeds alike",
        "25 rows, nearly the worst",
        "eight overlapping groups",
        "large seed variance",
    ],
)
def test_coverage(name):
    coverage, width = simulate(REGIMES[name], bench_interval, 80)
    assert coverage >= 0.93
    assert width < 0.25


def test_the_simulation_catches_an_interval_that_ignores_ties():
    assert simulate(REGIMES["the same, seeds alike"], percentile_bootstrap, 40)[0] < 0.85


def test_compare_tells_a_clear_gap_from_noise(bench, fake, rows):
    fake.add(config("gsr"), [90, 92, 91, 89, 90])
    fake.add(config("dfr"), [89, 92, 88, 90, 88])
    fake.add(config("erm"), [50, 55, 52, 51, 49])
    (clear,), (close,) = rows("compare", "erm", "gsr"), rows("compare", "gsr", "dfr")
    assert (clear["difference"], clear["higher"]) == (pytest.approx(-0.39), "GSR")
    assert (close["difference"], close["higher"]) == (pytest.approx(0.01), None)
    assert (
        "has 50 rows, each worth 2 points"
        in bench("compare", "gsr", "dfr", "--notes", "all").stdout
    )

    # Among three pairs, each keeps its own interval, and the correction goes into p.
    among = rows("compare")
    assert len(among) == 3
    assert (among[0]["low"], among[0]["high"]) == pytest.approx((-close["high"], -close["low"]))
    assert [row["b"] for row in rows("compare", "gsr")] == ["DFR", "ERM"]


def test_only_shared_seeds_count(fake, rows):
    fake.add(config(), [90, 10])
    fake.add(config(params={"steps": 5}), [80])
    (row,) = rows("compare", "gsr", "gsr")
    assert (row["a"], row["seeds"]) == ("GSR (steps=5)", [1])
    assert (row["b_worst_group"], row["difference"]) == pytest.approx((0.9, -0.1))
    assert "One seed" in row["notes"]


def test_what_cannot_be_paired_is_refused(bench, fake):
    fake.add(config(), [90])
    fake.add(config("dfr", protocol="published"), [80])
    fake.finish(config("erm"), 2, 80)
    for other in ("dfr", "erm"):
        assert "nothing to compare" in bench.refuses("compare", "gsr", other)
    assert "Did you mean 'gsr'" in bench.refuses("compare", "gs")
    assert "--level" in bench.refuses("compare", "--level", "95")
    fake.add(config("jtt"), [80])
    (fake.store.folder(config(), 1) / "predictions.npz").write_bytes(b"PK")
    assert "missing or damaged" in bench.refuses("compare", "gsr", "jtt")
