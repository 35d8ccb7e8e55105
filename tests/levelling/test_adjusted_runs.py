"""NAME+threshold and NAME+level, as commands treat them."""

import json
import shutil

import numpy as np
import pytest

from bench import RobustClassifier, load_model, registry
from bench.training import task
from tests.methods.tasks import QUICK
from tests.synthetic import feature_arrays, feature_file

ARRAYS = feature_arrays(n_classes=3, rows=240)


@pytest.fixture
def path(tmp_path):
    return feature_file(tmp_path / "f.npz", ARRAYS)


def by_method(bench):
    return {result["method"]: result for result in bench.results()}


def run(bench, path, methods, *more):
    return bench("run", "--methods", methods, "--datasets", path, *more)


@pytest.mark.parametrize("name", [*registry.methods(), "errors+rwg"])
@pytest.mark.slow
def test_every_method_is_adjusted_and_exported(bench, tmp_path, name):
    arrays = feature_arrays(rows=120)
    settings = [f"--set={name}.{key}={value}" for key, value in QUICK.get(name, {}).items()]
    methods, path = f"{name}+threshold,{name}+level", feature_file(tmp_path / "f.npz", arrays)
    takes_epochs = not registry.find_method(name).__module__.count("last_layer")
    if takes_epochs and name not in ("cmr", "balanced-head") and "epochs" not in str(settings):
        settings.append("--set=stage1.epochs=3")
    run(bench, path, methods, *settings)
    results = by_method(bench)
    assert set(results) == {name, *methods.split(",")}
    for method in methods.split(","):
        bench("export", "model", tmp_path / method, "--method", method)
        predicted = load_model(tmp_path / method).predict(arrays["test_x"])
        assert np.array_equal(predicted, results[method]["predictions"])


def test_a_finished_run_is_not_trained_again(bench, path, monkeypatch):
    run(bench, path, "erm")
    (before,) = bench.results()
    monkeypatch.setattr(task, "train", None)
    run(bench, path, "erm+threshold,erm+level")
    results = by_method(bench)
    assert results["erm"]["seconds"] == before["seconds"]
    assert results["erm+level"]["test"]["worst_group"] > before["test"]["worst_group"] + 0.1


def test_the_label_budget_is_the_larger_of_the_parts(bench, path):
    methods = "erm+threshold,erm+level,rwg+threshold,balanced-head+threshold"
    run(bench, path, methods)
    budgets = [tuple(by_method(bench)[name]["budget"].values()) for name in methods.split(",")]
    assert budgets == [(False, "select"), (False, "fit"), (True, "select"), (False, "fit")]


def test_test_rows_choose_nothing(bench, path, tmp_path):
    other = ARRAYS | {f"test_{part}": ARRAYS[f"test_{part}"][::-1] for part in "yg"}
    both = f"{path},{feature_file(tmp_path / 'g.npz', other)}"
    run(bench, both, "erm+level", "--set=level.max_cost=0.01")
    first, second = (own for own in bench.results() if own["method"] == "erm+level")
    assert np.array_equal(first["predictions"], second["predictions"])
    assert first["val"] == second["val"] and first["test"] != second["test"]
    assert first["details"]["cost"] <= 0.01


def test_a_search_chooses_by_the_adjusted_score(bench, path):
    run(bench, path, "rwy+level", "--search=3", "--set=stage1.epochs=3")
    trials = [own for own in bench.results() if own["method"] == "rwy+level"]
    best = max(trial["val"]["worst_group"] for trial in trials)
    winners = {own["test"]["worst_group"] for own in trials if own["val"]["worst_group"] == best}
    rows = json.loads(bench("table", "--methods=rwy+level", "--format=json").stdout)["rows"]
    assert len(trials) == 3 and len(rows) == 1 and rows[0]["worst_group"] in winners


def test_reports_treat_them_as_methods(bench, path, tmp_path):
    run(bench, path, "erm,erm+threshold,erm+level", "--seeds=1-2", "--set=stage1.model=logistic")
    table = " ".join(bench("table", "--notes=all").stdout.split())
    assert "ERM + threshold" in table and "for ERM by validation log loss" in table
    assert "ERM + threshold" in bench("compare", "erm+level").stdout
    bench("plot", "tradeoff", "--to", tmp_path / "figures")
    assert len(list((tmp_path / "figures").glob("*tradeoff*.pdf"))) == 1
    for own in bench.results():
        if "+" in own["method"]:
            curve = np.load(own["folder"] / "tradeoff.npz")
            assert curve["worst_group"][-1] == pytest.approx(own["test"]["worst_group"])


def test_the_estimator_gives_what_the_command_gives(bench, path):
    run(bench, path, "cmr+level", "--set=level.max_cost=0.01")
    x, y = (np.r_[ARRAYS[f"train_{part}"], ARRAYS[f"val_{part}"]] for part in "xy")
    groups = np.r_[np.full(240, np.nan), ARRAYS["val_g"] % 2]
    model = RobustClassifier("cmr+level", params={"level.max_cost": 0.01}).fit(x, y, groups)
    expected = by_method(bench)["cmr+level"]["predictions"]
    assert np.array_equal(model.predict(ARRAYS["test_x"]), expected)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["erm+threshold+level"], "one adjustment"),
        (["threshold"], "erm+threshold"),
        (["erm+treshold"], "threshold"),
        (["erm+level", "--set=level.max_cost=2"], "max_cost"),
    ],
)
def test_refusals(bench, path, arguments, message):
    assert message in bench.refuses("run", "--datasets", path, "--methods", *arguments)


def test_a_network_of_images_is_levelled_on_its_own_features(bench, tmp_path):
    run(bench, "cmnist-mini", "erm+level,dfr+threshold", "--set=stage1.epochs=1")
    results = by_method(bench)
    assert results["erm+level"]["test"]["worst_group"] > results["erm"]["test"]["worst_group"]
    bench("export", "model", tmp_path / "model", "--method=erm+level")


def test_a_first_phase_is_not_made_again_for_an_adjustment(bench, path, monkeypatch):
    run(bench, path, "jtt", "--set=stage1.epochs=2")
    shutil.rmtree(bench.out / "_cache")
    monkeypatch.setattr(task, "train", None)
    run(bench, path, "jtt+threshold", "--set=stage1.epochs=2")
    assert len(bench.results()) == 2


def test_a_winners_file_of_a_solved_learner_repeats_without_a_warning(bench, path):
    run(bench, path, "gla+threshold", "--search=2", "--set=stage1.model=logistic")
    (winners,) = (bench.out / "_winners").iterdir()
    assert "no effect" not in bench("run", "--config", winners).stderr
    assert len(bench.results()) == 4
