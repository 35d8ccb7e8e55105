"""bench.audit, the audit command, and the intervals of groups."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, fisher_exact

import bench as api
from bench.slices.search import Errors, Slice
from bench.slices.search import tested as confirm
from tests.helpers.media import sentence_table
from tests.tiny_models import tiny_bert


def people(n=4000, seed=0):
    """The model fails on the old of the north, in both classes."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n),
            "region": rng.choice(["<b>north</b>", "south", "east"], n),
            "income": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(10, 1, n).round(2)),
        }
    )
    y, failing = rng.integers(2, size=n), ((table.age > 60) & (table.region == "<b>north</b>"))
    return table, y, y ^ (rng.random(n) < np.where(failing, 0.6, 0.05)), failing.to_numpy()


def overlap(members, truth):
    """Precision and recall."""
    return truth[members].mean(), truth[members].sum() / truth.sum()


def test_a_rule_names_the_failing_rows_and_no_others(tmp_path):
    table, y, predicted, failing = people()
    found = api.audit(table, y, predicted)
    first = found.slices.iloc[0]
    assert list(found.slices.confirmed).count(True) == 1 and first.low < 0.4 < first.high
    assert min(overlap(found.members(0), failing)) > 0.9
    cut = int(first.description.removeprefix("age > ").removesuffix(" and region = <b>north</b>"))
    assert list(found.members(0)) == list(
        table.query(f"age > {cut} and region == '<b>north</b>'").index
    )
    page = found.save(tmp_path / "audit.html").read_text("utf-8")
    assert "<b>north" not in page + found._repr_html_() and "mislabelled" in page


def test_bands_dates_and_missing_values_are_conditions():
    table, y, _, _ = people()
    table["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.index % 10, "D")
    cases = {
        "income is missing": table.income.isna(),
        "2020-01-03 < day ≤ 2020-01-05": table.day.dt.day.isin([4, 5]),
    }
    for description, failing in cases.items():
        assert api.audit(table, y, y ^ failing.to_numpy()).slices.description[0] == description


def test_a_region_holds_a_rare_group():
    rng = np.random.default_rng(0)
    y, rare = rng.integers(2, size=2000), rng.random(2000) < 0.1
    x = rng.normal(size=(2000, 20)) + 2 * (y ^ rare)[:, None] * (np.arange(20) < 8)
    found = api.audit(x, y, y ^ (rng.random(2000) < np.where(rare, 0.5, 0.03)))
    assert found.slices.confirmed.sum() == 2
    for i in (0, 1):
        own = rare & (y == y[found.members(i)[0]])
        assert min(overlap(found.members(i), own)) > 0.8


@pytest.mark.parametrize(("form", "audits"), [(pd.DataFrame, 200), (np.asarray, 40)])
def test_errors_at_random_are_seldom_confirmed(form, audits):
    rng = np.random.default_rng(0)
    x, y, alarms = form(rng.normal(size=(300, 3))), rng.integers(2, size=300), 0
    for _ in range(audits):
        alarms += api.audit(x, y, y ^ (rng.random(300) < 0.3)).slices.confirmed.any()
    assert alarms <= 0.05 * audits


def test_a_hard_class_is_one_slice_and_confirms_no_part_of_itself():
    table, y, _, _ = people()
    y = (table.age > 50).to_numpy().astype(int)
    confirmed = []
    for seed in range(60):
        wrong = np.random.default_rng(seed).random(len(y)) < np.where(y, 0.5, 0.05)
        confirmed += list(api.audit(table, y, y ^ wrong).slices.query("confirmed").description)
    assert confirmed.count("class = 1") == 60 and len(confirmed) <= 65


def test_within_one_class_the_test_is_fishers():
    rng = np.random.default_rng(0)
    inside = rng.random(300) < 0.2
    errors = Errors.halved(np.zeros(300, int), rng.random(300) < 0.2 + 0.2 * inside, 0)
    counts = pd.crosstab(inside[~errors.finding], errors.wrong[~errors.finding])
    (p,) = confirm([Slice("", inside, 1, np.ones(300, bool))], errors).values()
    assert p == pytest.approx(fisher_exact(counts, alternative="greater").pvalue)


def test_bad_input_is_named():
    table, y, predicted, _ = people(100)
    assert api.audit(table, y, y).slices.empty and "Nothing" in repr(api.audit(table, y, y))
    cases = {
        "different indexes": (table, pd.Series(y)[::-1], predicted),
        "not probabilities": (table, y, predicted + 0.5),
        "length 99": (table, y[1:], predicted),
        "20 rows": (table[:9], y[:9], predicted[:9]),
    }
    for message, arguments in cases.items():
        with pytest.raises(api.BenchError, match=message):
            api.audit(*arguments)


def test_a_slice_of_a_file_becomes_an_attribute_and_a_run_is_audited(bench, tmp_path):
    table, y, _, failing = people()
    # The score misleads in the failing rows.
    score = np.where(failing, -1, 1) * (2 * y - 1) + np.random.default_rng(1).normal(0, 0.4, len(y))
    table = table.assign(y=y, score=score, guess=1.0 * (score > 0))
    table.to_csv(file := tmp_path / "people.csv", index=False, sep=";", decimal=",")
    assert "not scores" in bench.refuses("audit", file, "--predicted=score")
    assert "FILE --predicted" in bench.refuses("audit", file)
    table.assign(guess=table.guess.astype(int)).to_csv(file, index=False, sep=";", decimal=",")
    marked = tmp_path / "marked.parquet"
    shown = bench("audit", file, "--predicted=guess", "--write", marked).stdout
    assert "and region = <b>north</b>" in shown and (bench.out / "audit.html").is_file()
    copy = pd.read_parquet(marked)
    assert "guess" not in copy and min(overlap(copy["slice"] == "in", failing)) > 0.9
    bench(
        "run",
        "--methods=erm",
        "--datasets",
        marked,
        "--set",
        "data.group=slice",
        "stage1.model=logistic",
    )
    first = bench("audit", "--method=erm").stdout.splitlines()[4]
    assert "age > " in first and "region = <b>north</b>" in first and first.endswith("yes")


def test_a_slice_of_texts_has_its_words_and_examples(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    y, failing = rng.integers(2, size=400), rng.random(400) < 0.3
    texts = [
        f"the {'<i>awful</i> food' if own else 'food'} was {n}" for n, own in enumerate(failing)
    ]
    x = failing[:, None] + rng.normal(0, 0.1, (400, 4))
    monkeypatch.setattr("bench.api.audit.features_of", lambda *_: x)
    found = api.audit(texts, y, y ^ failing)
    assert found.slices.description[0].endswith(": awful")
    assert "&lt;i&gt;awful" in found._repr_html_() and "<i>" not in found._repr_html_()


def test_texts_are_read_by_the_named_model(bench, tmp_path):
    rows = pd.read_csv(path := sentence_table(tmp_path, 120))
    rows.assign(guess=rows.y[0]).to_csv(path, index=False)
    flags = "--predicted=guess", "--set=data.text=text", "--model", tiny_bert(tmp_path / "bert")
    assert "class = " in bench("audit", path, *flags).stdout


def test_intervals_of_groups_are_exact():
    y, groups = np.zeros(30, int), np.repeat([0, 1, 2], [4, 6, 20])
    predicted = 1 * np.isin(np.arange(30), [4, 5, 6, 7, 8, 9, 10])
    y[-1] = predicted[-1] = 1
    for own in api.group_scores(y, predicted, groups, intervals=True).itertuples():
        assert (own.low, own.high) == pytest.approx(
            binomtest(own.correct, own.rows).proportion_ci()
        )


@pytest.mark.parametrize("accuracies", [[0.8] * 8, [0.5, *[0.95] * 7]])
def test_the_worst_groups_interval_covers(accuracies):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(8), [5, 10, 40, 200] * 2)
    y, covered = groups % 2, []
    for _ in range(300):
        wrong = rng.random(len(y)) > np.array(accuracies)[groups]
        low, high = api.worst_group_interval(y, y ^ wrong, groups)
        covered.append(low <= min(accuracies) <= high)
    assert np.mean(covered) >= 0.95
