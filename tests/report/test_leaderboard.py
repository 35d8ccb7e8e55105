"""Mean ranks, and the table and figures of many methods."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import rankdata

from bench.report.entries import collect
from bench.report.figures.gallery import score_drawings
from bench.report.layout import arrange
from bench.report.tables.ranks import rank_intervals
from tests.report.fake import config
from tests.report.statistics.rank_coverage import simulate
from tests.report.tables.test_table import line

SCORES = {"gsr": (90, 80, 70), "dfr": (80, 80, 60), "jtt": (70, 90, 50), "erm": (99, 99, None)}


@pytest.fixture
def board(fake):
    for method, scores in SCORES.items():
        for dataset, worst in zip("abc", scores, strict=True):
            fake.add(config(method, dataset), [worst])
    return fake


def test_ranks_match_scipy_with_ties():
    scores = np.random.default_rng(0).integers(8, size=(30, 5)) / 10
    means = [rank.mean for rank in rank_intervals(scores)]
    assert means == pytest.approx(rankdata(-scores, axis=0).mean(axis=1))


@pytest.mark.parametrize("n_methods, gap", [(3, 2), (30, 0), (30, 3)])
def test_rank_intervals_hold_the_expected_rank(n_methods, gap):
    mean, _, width = simulate(n_methods, 5, gap, 150)
    assert mean > 0.94
    assert width < 0.7 * n_methods


def test_the_table_ranks_complete_rows_and_orders_each_budget(bench, board, rows):
    text = bench("table", "--ranks").stdout
    assert [own[:3] for own in text.splitlines() if " / " in own][1:5] == [
        *("JTT", "GSR", "DFR", "ERM")
    ]
    assert line(text, "GSR")[-2] == "1.5" and line(text, "ERM")[-2:] == ["-", "-"]
    for metric in ("worst-group", "equalised-odds"):  # here 1 minus the first
        ranks = {r["method"]: r["rank_mean"] for r in rows("table", "--ranks", "--metric", metric)}
        assert ranks == pytest.approx({"gsr": 1.5, "dfr": 13 / 6, "jtt": 7 / 3, "erm": None})
    assert "two or more datasets" in bench.refuses("table", "--ranks", "--datasets", "a")


def test_searches_take_one_note_and_only_their_caveats_take_footnotes(bench, fake):
    for method, dataset in ("gsr", "a"), ("gsr", "b"), ("dfr", "a"):
        trials = [config(method, dataset, params={"lr": lr}) for lr in (1.0, 2.0)]
        fake.ask(trials, [1])
        fake.finish(trials[0], 1, 80)
        fake.finish(trials[1], 1, 90, val=0.9, flags=["odd"] * (dataset == "b"))
    fake.add(config("dfr", "b"), [70])
    text = bench("table", "--ranks", "--notes", "all").stdout
    assert "on some datasets). DFR: (lr) in 1 or 2 trials; GSR: lr in 2 trials." in text
    assert line(text, "GSR")[:2] == ["90.0 *", "80.0 * [a]"]
    assert text.count("Best of") == text.count("1 flagged trial scored higher") == 1


def test_each_name_points_at_its_own_scores(board):
    layout = arrange(collect(board.store))
    overview, ranks = score_drawings(board.store, layout, ["overview", "ranks"])
    overview.draw(figure := Figure(layout="constrained"))
    first, *_, average = ({t.get_text(): t.xy for t in axes.texts} for axes in figure.axes)
    assert first["JTT"] == pytest.approx((96, 70))
    assert {name: y for name, (_, y) in average.items()} == pytest.approx(
        {"GSR": 80, "DFR": 220 / 3, "JTT": 70}
    )
    ranks.draw(figure := Figure(layout="constrained"))
    names = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    places = np.vstack([marker.get_xydata() for marker in figure.axes[0].lines[1::2]])
    assert names == ["GSR", "DFR", "JTT"]
    assert places == pytest.approx(np.array([[1.5, 0], [13 / 6, 1], [7 / 3, 2]]))
