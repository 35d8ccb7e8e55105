"""A store, a plug-in, exported models and pickled estimators, all as commit 6e4af08 made them."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from bench import load_model
from tests.helpers.plugin import installed
from tests.store.test_first_release import written
from tests.store.write_features import EXPORTED, PICKLED, RUNS, SEARCH


@pytest.fixture
def stored(bench, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "release-6e4af08", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    with installed(tmp_path / "site"):
        yield bench.results()


def assert_as_before(name, outputs):
    expected = json.loads(Path("expected.json").read_text())[name]
    np.testing.assert_allclose(outputs(np.load("f.npz")["test_x"][:8]), expected, atol=1e-5)


def test_no_finished_run_is_repeated_and_all_are_tabled(bench, stored):
    before = written(bench.out, "**/result.json")
    assert "Skipping 11 finished" in bench(*RUNS).stderr  # all but CMR, which has a new version
    assert "Skipping 3 finished" in bench(*SEARCH).stderr
    assert before.items() < written(bench.out, "**/result.json").items()
    table = bench("table", "--metric", "ece").stdout
    assert "CMR (version=2)" in table and "CMR (version=3)" in table
    assert all(result["method_title"] in table for result in stored)
    assert "nearly uniform" in table


def test_new_runs_have_the_same_ids_predictions_and_scores(bench, stored, tmp_path):
    for command in (RUNS, SEARCH):
        bench(*command, "--out", tmp_path / "new")
    kept = ("val", "test", "flags", "search_score", "best_step")
    then, now = (
        {
            r["folder"].name: [r["predictions"].tolist(), *map(r.get, kept)]
            for r in results
            if r["method"] != "cmr"
        }
        for results in (stored, bench.results(tmp_path / "new"))
    )
    assert now == then


@pytest.mark.parametrize("name", EXPORTED)
def test_exported_models_open_and_runs_still_export(bench, stored, name):
    assert_as_before(f"{name}-model", load_model(f"{name}-model").logits)
    bench("export", "model", "again", "--method", name, "--data-root", ".")
    assert_as_before(f"{name}-model", load_model("again").logits)


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickled_estimator_predicts_as_it_did(stored, name):
    estimator = pickle.loads(Path(f"{name}.pickle").read_bytes())
    assert_as_before(f"{name}.pickle", estimator.predict_proba)


def test_a_subclass_that_was_stored_as_a_plain_head_is_not_exported(bench, stored):
    said = bench.refuses("export", "model", "wrong", "--method", "cautious", "--data-root", ".")
    assert "disagrees with the scored one" in said and not Path("wrong").exists()


def test_an_older_run_says_how_to_get_its_groups(bench, stored):
    assert "repeat its command" in bench.refuses("export", "groups", "--method", "xrm")


def test_a_joined_method_reuses_the_twins_that_xrm_cached(bench, stored):
    before = written(bench.out, "_cache/phase-*/*")
    bench("run", "--methods", "xrm+rwg", "--datasets", "f.npz", "--set", "stage1.epochs=2")
    assert before and written(bench.out, "_cache/phase-*/*") == before


def test_older_trials_copied_alone_get_no_star(bench, stored, tmp_path):
    shutil.copytree(bench.out / "f.npz" / "dfr", tmp_path / "copy" / "f.npz" / "dfr")
    table = bench("table", "--out", tmp_path / "copy").stdout
    assert "trial" in table and "*" not in table


def test_its_runs_are_adjusted_as_new_ones_are(bench, stored, tmp_path):
    command, before = list(RUNS), written(bench.out, "**/result.json")
    place = command.index("--methods") + 1
    unfitted = {own["method"] for own in stored if own["budget"]["val"] != "fit"}
    names = command[place].split(",")
    command[place] = ",".join(f"{name}+threshold" if name in unfitted else name for name in names)
    for out in (bench.out, tmp_path / "new"):
        bench(*command, "--out", out)
    then, now = (
        {r["method"]: r["predictions"].tolist() for r in results if "+" in r["method"]}
        for results in (bench.results(), bench.results(tmp_path / "new"))
    )
    assert "erm+threshold" in then and then == now
    assert before.items() <= written(bench.out, "**/result.json").items()
