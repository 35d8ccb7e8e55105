"""Validation rows without a group, and the choice of rows to label."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import bench as package
from bench import BenchError, LevelledClassifier, RobustClassifier, rows_to_label
from bench.data import Split
from bench.data.groups import membership
from bench.inputs import ArrayInputs
from bench.labelling.spread import spread
from bench.support.files import read_arrays


def shortcut(n, seed=0, agreement=0.95):
    """The attribute is easier to see than the class, and mostly agrees with it."""
    rng = np.random.default_rng(seed)
    y = rng.integers(2, size=n)
    a = np.where(rng.random(n) < agreement, y, 1 - y)
    x = rng.normal(size=(n, 12))
    x[:, :2] += 1.5 * y[:, None]
    x[:, 2:6] += 2.5 * a[:, None]
    return x, y, a


def only(a, rows):
    known = np.full(len(a), np.nan)
    known[rows] = a[rows]
    return known


def asked(x, y, a, rounds=3):
    rows = []
    for _ in range(rounds):
        rows += rows_to_label(x, y, only(a, rows)).tolist()
    return rows


def worst(estimator, x, y, groups):
    x_test, y_test, a_test = shortcut(4000, 9, 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimator.fit(x, y, groups).score(x_test, y_test, groups=a_test)


@pytest.mark.parametrize(
    "estimator",
    [RobustClassifier(), RobustClassifier("erm+level"), LevelledClassifier(LogisticRegression())],
    ids=["cmr", "erm+level", "wrapper"],
)
def test_a_few_asked_labels_earn_most_of_what_all_do(estimator):
    x, y, a = shortcut(2400)
    none, every = worst(estimator, x, y, None), worst(estimator, x, y, a)
    assert every > none + 0.2
    assert worst(estimator, x, y, only(a, asked(x, y, a))) > (none + 2 * every) / 3


@pytest.mark.parametrize("seed", range(3))
def test_thirty_random_labels_are_no_worse_than_none(seed):
    x, y, a = shortcut(2400, seed)
    cmr = RobustClassifier()
    assert worst(cmr, x, y, only(a, np.arange(30))) > worst(cmr, x, y, None) - 0.02


def test_asking_finds_the_rare_groups_and_never_asks_twice():
    x, y, a = shortcut(2000)
    rows = asked(x, y, a)
    assert len(set(rows)) == 60 and y[rows].sum() == 30
    assert (y != a)[rows].mean() > 2 * (y != a).mean()
    assert len(rows_to_label(x[:30], y[:30], only(a[:30], np.arange(25)))) == 5
    assert len(rows_to_label(x, y, a)) == 0
    table = pd.DataFrame(x).assign(kind=np.array(["p", None])[a])
    assert len(set(rows_to_label(table, np.array(["no", "yes"])[y], n=7))) == 7
    for bad, cause in [({"n": 0}, "whole number"), ({"groups": a[:9]}, "length 9")]:
        with pytest.raises(BenchError, match=cause):
            rows_to_label(x, y, **bad)


def test_spreading_keeps_the_known_labels_and_never_reads_the_hidden_ones():
    x, y, a = shortcut(600, agreement=0.7)
    hidden = np.arange(600) >= 60

    def spread_from(attributes):
        ids = 2 * y + attributes
        rows = Split(ArrayInputs(x), y, membership(ids, 4), ids, attributes=attributes)
        return spread(rows.hiding(hidden), 2, np.random.default_rng(0))

    found = spread_from(a)
    assert (found.attributes == a)[~hidden].all() and (found.attributes == a).mean() > 0.93
    assert (found.groups.argmax(1) == 2 * y + found.attributes).all()
    assert (spread_from(np.where(hidden, 1 - a, a)).attributes == found.attributes).all()


def table(path, groups=None, n=1500, **more):
    x, y, a = shortcut(n, agreement=0.8)
    columns = {} if groups is None else {"a": only(a, groups)}
    pd.DataFrame(x).add_prefix("x").assign(y=y, **columns, **more).to_csv(path, index=False)
    return path


def test_a_drawn_split_keeps_a_few_labelled_rows_out_of_train(bench, tmp_path):
    file = table(tmp_path / "t.csv", np.arange(120))
    shown = bench(
        "run", "--datasets", file, "--methods", "erm,cmr,dfr,erm+level,cmr+level,rwy+level"
    ).stdout
    assert "val row(s) lack a group" in " ".join(shown.split())
    for result in bench.results():
        stored = read_arrays(result["folder"] / "predictions.npz")
        val, test = (set(stored[f"{name}_ids"].astype(int)) for name in ("val", "test"))
        assert test < set(range(120)) and len(test) >= 58
        assert sum(result["val"]["sizes"]) == len(val & set(range(120))) == stored["val_a"].sum()
        if result["method"] in ("dfr", "rwy"):
            assert val < set(range(120))
        else:
            assert val | test > set(range(120)) and len(val) > 300
    bench("verify")
    bench("export", "features", tmp_path / "f.npz", "--method", "cmr")
    assert len(np.load(tmp_path / "f.npz")["val_y"]) + len(test) == 120


@pytest.mark.parametrize("groups", [None, []])
def test_data_without_an_attribute_runs_and_says_worst_class(bench, tmp_path, groups):
    outcome = bench("run", "--datasets", table(tmp_path / "t.csv", groups), "--methods", "cmr")
    assert "Worst class" in outcome.stdout and "Worst-class test accuracy" in bench("table").stdout
    assert "name it with data.group" in " ".join(outcome.stderr.split())
    (result,) = bench.results()
    assert result["test"]["worst_group"] == result["test"]["worst_class"]
    assert "no column 'sex'" in bench.refuses(
        "run", "--datasets", tmp_path / "t.csv", "--set", "data.group=sex"
    )


def test_model_labelled_rows_never_score_test(bench, tmp_path):
    split, by_model = np.repeat(["train", "val", "test"], 500), np.arange(1500) < 1400
    file = table(tmp_path / "t.csv", np.arange(1500), split=split, model_labelled=by_model)
    assert "model-labelled" in bench("run", "--datasets", file, "--methods", "cmr").stdout
    (result,) = bench.results()
    assert (sum(result["val"]["sizes"]), sum(result["test"]["sizes"])) == (500, 100)
    assert read_arrays(result["folder"] / "head.npz")["weight"].shape[1] == 12
    table(file, np.arange(1500), split=split, model_labelled="yes")
    assert "No row of test" in bench.refuses("run", "--datasets", file)


def test_a_study_can_hide_labels_and_its_scores_do_not_read_them(bench, tmp_path):
    file = table(tmp_path / "t.csv", np.arange(1500))
    study = "study", "group-labels", "--levels", "5,all", "--datasets", file
    bench(*study, "--methods", "cmr,dfr,erm+level", "--set", "data.hide_labels=true")
    runs = package.load_results(bench.out)
    assert set(runs.method) == {"cmr", "dfr", "erm", "erm+level"}
    rows = {
        own["method"]: len(read_arrays(own["folder"] / "predictions.npz")["val_y"])
        for own in bench.results()
        if own["data"]["group_labels"] and max(own["val"]["sizes"]) <= 5
    }
    assert rows["cmr"] == rows["erm+level"] > 290 and rows["dfr"] == 10
