"""The predict command, and models that load without torch."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from bench import load_model
from bench.support.files import read_arrays
from tests.datasets.copies import write_images
from tests.helpers.media import sentence_table
from tests.tiny_models import tiny_bert


def exported(bench, tmp_path, method, *flags):
    bench("run", "--methods", method, "--datasets", *flags)
    bench("export", "model", tmp_path / "model", "--method", method)
    (result,) = [own for own in bench.results() if own["method"] == method]
    stored = read_arrays(result["folder"] / "predictions.npz")
    return tmp_path / "model", pd.Series(
        np.array(result["class_names"])[stored["test"]], stored["test_ids"].astype(str)
    )


def predicted(bench, *arguments):
    lines = io.StringIO(bench("predict", *arguments).stdout)
    return pd.read_csv(lines, dtype={"id": str, "predicted": str}, index_col="id")


@pytest.mark.parametrize(
    ("method", "flags"), [("dfr", []), ("erm", ["--set=stage1.model=logistic"]), ("erm", [])]
)
def test_a_linear_model_of_a_table_repeats_its_run_without_torch(
    bench, tmp_path, monkeypatch, method, flags
):
    rng = np.random.default_rng(0)
    y, a = rng.integers(2, size=(2, 300))
    rows = pd.DataFrame(
        {"u": 50 + 9 * (y + rng.normal(size=300)), "kind": rng.choice([*"pq"], 300)}
    )
    rows.assign(y=np.array(["no", "yes"])[y], a=a).to_csv(file := tmp_path / "t.csv", index=False)
    model, scored = exported(bench, tmp_path, method, file, *flags)
    rows.to_csv(file, index=False)
    monkeypatch.setattr("bench.api.applying.predictions._ROWS_A_BLOCK", 64)
    found = predicted(bench, model, file)
    assert list(found.predicted[scored.index]) == list(scored)
    assert np.allclose(found[["p_no", "p_yes"]], load_model(model).predict_proba(rows), atol=1e-5)
    script = "import sys; from bench.cli.app import main; main(); assert 'torch' not in sys.modules"
    done = subprocess.run(
        [sys.executable, "-c", script, "predict", model, file], capture_output=True
    )
    assert done.returncode == 0 and len(done.stdout.splitlines()) == 301, done.stderr

    rows.assign(u=[*rows.u[:-1], "many"]).to_csv(file, index=False)
    refused = bench.attempt("predict", model, file)
    assert "Line 301, column 'u'" in refused.stderr and not refused.stdout


def test_texts_come_from_a_table_or_a_folder(bench, tmp_path):
    rows = pd.read_csv(path := sentence_table(tmp_path, 120)).rename(columns={"text": "post"})
    rows.to_csv(path, index=False)
    settings = (
        "data.text=post",
        f"stage1.model={tiny_bert(tmp_path / 'bert')}",
        "stage1.frozen=true",
    )
    model, scored = exported(bench, tmp_path, "balanced-head", path, "--set", *settings)
    found = predicted(bench, model, path)
    assert list(found.predicted[scored.index]) == list(scored)
    (tmp_path / "new").mkdir()
    (tmp_path / "new" / "=1.txt").write_text(rows.post[0])
    alone = predicted(bench, model, tmp_path / "new")
    assert list(alone.index) == ["'=1.txt"] and alone.iloc[0, 1] == pytest.approx(
        found.iloc[0, 1], abs=1e-4
    )


def test_images_come_from_a_table_or_a_folder(bench, tmp_path):
    rows = pd.DataFrame({"y": [0, 1] * 24, "a": [0, 0, 1, 1] * 12})
    rows["filename"] = [f"photos/{row}.png" for row in rows.index]
    write_images(tmp_path, rows.filename, rows)
    rows.to_csv(path := tmp_path / "photos.csv", index=False)
    settings = (
        "stage1.model=resnet18",
        "stage1.weights=random",
        "stage1.image_size=32",
        "stage1.frozen=true",
    )
    model, scored = exported(bench, tmp_path, "balanced-head", path, "--set", *settings)
    for source in (path, tmp_path / "photos"):
        found = predicted(bench, model, source).rename(lambda name: name.rpartition("/")[2])
        assert [found.predicted[name.rpartition("/")[2]] for name in scored.index] == list(scored)
