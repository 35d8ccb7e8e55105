"""What a release stored opens whole in every later one, and none of its work is done again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from bench import load_model
from bench.store.config import Config
from bench.support.files import FORMAT
from bench.training import stage1
from tests.store.write import COMMON, FINISHED, SEARCH, STOPPED


@pytest.fixture(params=range(1, FORMAT + 1))
def stored(request, bench, tmp_path, monkeypatch):
    source = Path(__file__).parent / f"format-{request.param}"
    shutil.copytree(source, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return bench.results()


def test_tables_show_the_stored_scores(bench, stored):
    outcome = bench("table", "--format", "json", "--where", "trials=1")
    shown = {row["method"]: row["worst_group"] for row in json.loads(outcome.stdout)["rows"]}
    presets = [result for result in stored if result["params"].get("c") is None]
    assert shown == {result["method"]: result["test"]["worst_group"] for result in presets}
    assert len(shown) == 4 and "Warning" not in outcome.stderr


def test_finished_runs_are_skipped(bench, stored):
    assert "Skipping 3 finished" in bench(*FINISHED).stderr
    assert "Skipping 2 finished" in bench(*SEARCH).stderr
    assert len(bench.results()) == len(stored)


def test_the_cached_backbone_is_used(bench, stored, monkeypatch):
    monkeypatch.delattr(stage1, "build_network")
    bench("run", "--methods", "self", *COMMON)
    assert len(bench.results()) == len(stored) + 1


def test_the_checkpoint_resumes(bench, stored):
    assert "resuming from the checkpoint after 14 epochs" in bench(*STOPPED).stderr


def test_exports_open(bench, stored):
    assert len(bench("export", "weights").stdout.splitlines()) == 121
    expected = next(result["predictions"] for result in stored if result["method"] == "afr")
    assert np.array_equal(load_model("model").predict(np.load("f.npz")["test_x"]), expected)


def test_a_later_format_is_refused_and_kept(bench, stored):
    path = next(result["folder"] for result in stored if result["method"] == "gsr") / "result.json"
    later = json.dumps(json.loads(path.read_text()) | {"format": FORMAT + 1})
    path.write_text(later)
    assert "Upgrade bench" in bench.refuses(*FINISHED)
    assert path.read_text() == later


def test_a_new_unset_setting_keeps_a_runs_id(bench, stored):
    old = Config.from_json(stored[0])
    new = Config.from_json(stored[0] | {"params": stored[0]["params"] | {"added_later": None}})
    assert (new.id, new) == (old.id, old)
