"""data.split_seed=run."""

import json

import numpy as np
import pandas as pd
import pytest

from bench import load_model
from bench.data.text import TextInputs
from bench.support.files import read_arrays
from tests.helpers.media import sentence_table
from tests.report.statistics.coverage import REGIMES, redrawn_interval, simulate
from tests.tiny_models import tiny_bert


@pytest.fixture
def table(tmp_path):
    rng = np.random.default_rng(0)
    y, a = rng.integers(2, size=(2, 400))
    rows = pd.DataFrame(
        {"y": y, "a": a, "u": y + rng.normal(size=400), "v": a + rng.normal(size=400)}
    )
    rows.to_csv(path := tmp_path / "people.csv", index=False)
    return path


def outputs(result):
    stored = read_arrays(result["folder"] / "predictions.npz")
    return stored["test_ids"].tolist(), stored["test_log_odds"]


def test_each_seed_gets_the_split_of_its_number_and_the_runs_pool(bench, table, tmp_path):
    command = "run", "--methods", "dfr,afr+threshold", "--datasets", table
    assert (
        "Each seed has its own split."
        in bench(*command, "--seeds", "1-3", "--set", "data.split_seed=run").stdout
    )
    pooled = {(own["method"], own["seed"]): own for own in bench.results()}
    assert len({own["split"]["test_rows"] for own in pooled.values()}) == 3
    bench(*command, "--seeds", 2, "--set", "data.split_seed=2", "--out", tmp_path / "alone")
    for alone in bench.results(tmp_path / "alone"):
        ours, theirs = outputs(pooled[alone["method"], 2]), outputs(alone)
        assert ours[0] == theirs[0] and np.array_equal(ours[1], theirs[1])
    (pair,) = json.loads(bench("compare", "dfr", "afr", "--format", "json").stdout)["rows"]
    worst = {key: own["test"]["worst_group"] for key, own in pooled.items()}
    by_split = [worst["dfr", seed] - worst["afr", seed] for seed in (1, 2, 3)]
    assert pair["low"] < pair["difference"] == pytest.approx(np.mean(by_split))
    bench("verify", "--rerun", 2, "--tolerance", 0)
    bench("export", "model", tmp_path / "model", "--method", "dfr", "--seed", 3)
    rows = pd.read_csv(table).iloc[list(map(int, outputs(pooled["dfr", 3])[0]))]
    assert list(map(int, load_model(tmp_path / "model").predict(rows))) == list(
        pooled["dfr", 3]["predictions"]
    )


def test_frozen_features_are_extracted_once_and_follow_their_rows(bench, tmp_path, monkeypatch):
    path = sentence_table(tmp_path, 120)
    rows = pd.read_csv(path).drop(columns="split", errors="ignore")
    rows.to_csv(path, index=False)
    read, batch = [], TextInputs.batch

    def counted(self, rows, recipe, augment):
        read.extend(rows if len(rows) > 1 else ())
        return batch(self, rows, recipe, augment)

    monkeypatch.setattr(TextInputs, "batch", counted)
    command = "run", "--methods", "balanced-head", "--datasets", path, "--set", "data.text=text"
    command += (
        f"stage1.model={tiny_bert(tmp_path / 'bert')}",
        "stage1.pooling=mean",
        "stage1.frozen=true",
    )
    bench(*command, "data.split_seed=run", "--seeds", "1-2")
    assert len(read) == len(rows)
    bench(*command, "data.split_seed=2", "--seeds", 2, "--out", tmp_path / "alone")
    ours = outputs(next(own for own in bench.results() if own["seed"] == 2))
    theirs = outputs(bench.results(tmp_path / "alone")[0])
    assert ours[0] == theirs[0] and ours[1] == pytest.approx(theirs[1], abs=0.02)


def test_a_given_split_stays_and_a_shared_backbone_is_refused(bench, table):
    command = "run", "--methods", "erm", "--datasets", table, "--set", "data.split_seed=run"
    assert "test rows" in bench.refuses(*command, "stage1.fixed=true")
    rows = pd.read_csv(table)
    rows.assign(split=np.resize(["train", "val", "test"], len(rows))).to_csv(table, index=False)
    assert "leaves it as it is" in bench(*command, "--seeds", "1-2").stderr
    assert len({tuple(outputs(own)[0]) for own in bench.results()}) == 1


def test_the_interval_over_splits_covers():
    coverage, width = simulate(REGIMES["the same, seeds alike"], redrawn_interval, 40)
    assert coverage >= 0.9 and width < 0.25


def test_a_fixed_split_keeps_one_winner_for_all_seeds(bench, table):
    pd.read_csv(table).assign(split=["train", "train", "val", "test"] * 100).to_csv(
        table, index=False
    )
    flags = "--methods=dfr", "--datasets", table, "--search=3", "--seeds=1-2"
    assert "rerun the winners" in bench("run", *flags, "--set=data.split_seed=run").stderr
    assert "own split" not in bench("table", "--notes=all").stdout
