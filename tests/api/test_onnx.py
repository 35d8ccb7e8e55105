"""ONNX exports, run by onnxruntime from what lies beside them alone."""

import json

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from PIL import Image

from bench import load_model
from tests.helpers.media import picture_table, sentence_table
from tests.synthetic import feature_arrays
from tests.tiny_models import tiny_bert, tiny_timm

pytestmark = pytest.mark.slow


def exported(bench, folder, method, file, *settings):
    bench("run", "--methods", method, "--datasets", file, *(f"--set={own}" for own in settings))
    bench("export", "model", folder, "--method", method, "--format", "onnx")
    return json.loads((folder / "preprocessing.json").read_text())


def check(folder, feed, rows, tolerance=1e-4):
    (found,) = onnxruntime.InferenceSession(folder / "model.onnx").run(["probabilities"], feed)
    np.testing.assert_allclose(found, load_model(folder).predict_proba(rows), atol=tolerance)


@pytest.mark.parametrize(
    ("method", "settings"),
    [("cmr", []), ("dpe", []), ("erm+level", ["stage1.model=trees"]), ("dfr+threshold", [])],
)
def test_a_model_of_features(bench, tmp_path, method, settings):
    np.savez(file := tmp_path / "f.npz", **(arrays := feature_arrays(rows=300)))
    exported(bench, tmp_path / "m", method, file, *settings)
    for x in (arrays["test_x"].astype(np.float32), arrays["test_x"][:1].astype(np.float32)):
        check(tmp_path / "m", {"input": x}, x)


def test_a_model_of_images(bench, tmp_path):
    file, model = picture_table(tmp_path / "p"), f"stage1.model={tiny_timm(tmp_path / 'timm')}"
    steps = exported(bench, tmp_path / "m", "cmr", file, model, "stage1.frozen=true")
    paths, (side, _) = sorted(file.parent.glob("*.png"))[:5], steps["crop"]
    size = int(steps["resize"] * 71 / 50), steps["resize"]
    left, top = (round((own - side) / 2) for own in size)
    resample = Image.Resampling[steps["interpolation"].upper()]
    pixels = np.array([Image.open(path).resize(size, resample) for path in paths]) / 255
    pixels = (pixels[:, top : top + side, left : left + side] - steps["mean"]) / steps["std"]
    check(tmp_path / "m", {"input": pixels.transpose(0, 3, 1, 2).astype(np.float32)}, paths, 1e-3)


def test_a_model_of_text(bench, tmp_path):
    from tokenizers import Tokenizer

    file, model = sentence_table(tmp_path), f"stage1.model={tiny_bert(tmp_path / 'bert')}"
    settings = model, "stage1.frozen=true", "data.text=text"
    steps = exported(bench, tmp_path / "m", "dfr", file, *settings)
    tokenizer = Tokenizer.from_file(str(tmp_path / "m/encoder/tokenizer.json"))
    tokenizer.enable_padding()
    texts = [*pd.read_csv(file).text[:3], "a good dog " * 9]
    fields = {"input_ids": "ids", "token_type_ids": "type_ids", "attention_mask": "attention_mask"}
    rows = tokenizer.encode_batch(texts)
    feed = {
        name: np.array([getattr(row, fields[name]) for row in rows]) for name in steps["inputs"]
    }
    check(tmp_path / "m", feed, texts, 1e-3)


def test_a_missing_extra_is_named_and_nothing_is_written(bench, tmp_path, monkeypatch):
    bench("run", "--methods", "dfr")
    monkeypatch.setattr("bench.support.extras.find_spec", lambda name: None)
    command = "export", "model", tmp_path / "m", "--method", "dfr", "--format", "onnx"
    assert "group-robust-bench[onnx]" in bench.refuses(*command)
    assert not (tmp_path / "m").exists()
