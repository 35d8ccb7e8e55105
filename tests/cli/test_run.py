"""The everyday command, end to end."""

import json

import numpy as np
import pytest
from PIL import Image

from tests.conftest import ROOT
from tests.synthetic import feature_arrays, feature_file


def entries(bench, kind):
    return sorted((bench.out / "_cache").glob(f"{kind}-*"))


def test_gsr_and_dfr_beat_erm_on_real_digits(bench):
    printed = bench("run", "--methods", "erm,gsr,dfr", "--seeds", "1-5").stdout
    worst = {}
    for result in bench.results():
        worst.setdefault(result["method"], []).append(100 * result["test"]["worst_group"])
    assert np.mean(worst["gsr"]) >= np.mean(worst["erm"]) + 5
    assert np.mean(worst["dfr"]) >= np.mean(worst["erm"]) + 5
    assert f"{np.mean(worst['gsr']):.1f} ± {np.std(worst['gsr'], ddof=1):.1f}" in printed
    assert len(entries(bench, "network")) == 5


def test_the_same_seed_gives_the_same_predictions(bench, tmp_path):
    quick = ("--set", "stage1.epochs=2", "gsr.steps=5")
    bench("run", "--methods", "dfr,gsr", "--seeds", "1,2", *quick)
    bench("run", "--methods", "gsr", "--seeds", "2", *quick, "--out", tmp_path / "alone")
    first, second = (r["predictions"] for r in bench.results() if r["method"] == "gsr")
    assert np.array_equal(bench.results(tmp_path / "alone")[0]["predictions"], second)
    assert not np.array_equal(first, second)


@pytest.mark.parametrize("case", ["binary", "hessian-free", "three-class", "wide"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-5), ("float32", 2e-2)])
def test_the_authors_outputs_through_the_command(bench, case, dtype, tolerance):
    folder = ROOT / "tests" / "reference"
    expected = json.loads((folder / f"{case}.json").read_text())
    method, params = expected["method"], expected["params"] | {"dtype": dtype, "trace": "true"}
    settings = [f"{method}.{key}={value}" for key, value in params.items()]
    bench("run", "--methods", method, "--datasets", folder / f"{case}.npz", "--set", *settings)
    (result,) = bench.results()
    weights = np.load(result["folder"] / "trace.npz")["weights"]
    reference = np.load(folder / f"{case}.expected.npz")["weights"]
    assert np.abs(weights - reference).sum(axis=1).max() < tolerance
    assert result["flags"] == []
    if dtype == "float64":
        assert result["best_step"] == expected["best_step"]
        for split in ("val", "test"):
            worst = expected[f"{split}_worst_group"]
            assert result[split]["worst_group"] == pytest.approx(worst, abs=1e-6)


def test_only_a_change_makes_a_new_run(bench, tmp_path):
    arrays = feature_arrays()
    command = ("run", "--methods", "gsr", "--datasets", feature_file(tmp_path / "f.npz", arrays))
    bench(*command, "--set", "gsr.steps=3")
    path = bench.results()[0]["folder"] / "result.json"
    written = path.stat().st_mtime_ns
    bench(*command, "--set", "gsr.steps=3", "--set", "gsr.rule=algorithm1")
    assert (len(bench.results()), path.stat().st_mtime_ns) == (1, written)
    bench(*command, "--set", "gsr.steps=4")
    assert len(bench.results()) == 2
    arrays["train_x"][17, 3] += 1e-3
    feature_file(tmp_path / "f.npz", arrays)
    bench(*command, "--set", "gsr.steps=4")
    assert len(bench.results()) == 3


def test_features_are_cached_under_what_shapes_them(bench):
    def run(*settings):
        bench("run", "--methods", "gsr", "--set", "stage1.epochs=1", "gsr.steps=1", *settings)
        return len(entries(bench, "features"))

    assert run() == 1
    assert run("gsr.lr=0.123", "stage1.checkpoint_seconds=9", "data.label_noise=0.2") == 1
    assert run("stage1.lr=0.01") == 2
    assert run("stage1.heldout=0.2") == 3
    assert run("--protocol", "published") == 4


def test_a_checkpoint_replaces_training(bench, tmp_path):
    bench("run", "--methods", "erm", "--set", "stage1.epochs=3", "--out", tmp_path / "first")
    (trained,) = bench.results(tmp_path / "first")
    checkpoint = f"stage1.checkpoint={trained['folder'] / 'model.safetensors'}"
    outcome = bench("run", "--methods", "erm,gsr", "--seeds", "7", "--set", checkpoint)
    assert np.array_equal(bench.results()[0]["predictions"], trained["predictions"])
    assert "held-out rows" in outcome.stderr


@pytest.mark.slow
def test_an_actual_resnet50_runs_on_image_files(bench, tmp_path):
    rng = np.random.default_rng(0)
    lines = ["filename,y,a,split"]
    for row in range(36):
        Image.fromarray(rng.integers(0, 256, (40, 40, 3), np.uint8)).save(tmp_path / f"{row}.jpg")
        lines.append(
            f"{row}.jpg,{row % 2},{row // 2 % 2},{0 if row < 16 else 1 if row < 32 else 2}"
        )
    (tmp_path / "images.csv").write_text("\n".join(lines))
    settings = ["weights=random", "image_size=48", "epochs=1", "heldout=0.25", "workers=1"]
    command = ("run", "--methods", "erm,dfr,gsr", "--datasets", tmp_path / "images.csv")
    bench(*command, "--set", "gsr.steps=2", *(f"stage1.{setting}" for setting in settings))
    assert [result["stage1"]["model"] for result in bench.results()] == ["resnet50"] * 3
    (features,) = entries(bench, "features")
    assert np.load(features / "val.npy", mmap_mode="r").shape == (16, 2048)


def test_list_names_methods_datasets_and_settings(bench):
    printed = bench("list").stdout
    assert all(name in printed for name in ("gsr-hf", "dfr", "cmnist-mini", "FILE.npz"))
    assert "gsr.weight_decay" in bench("list", "gsr").stdout
    assert "stage1.epochs" in bench("list", "stage1").stdout
    assert "data.label_noise" in bench("list", "cmnist-s").stdout
    assert "Did you mean 'gsr'" in bench.refuses("list", "gsrr")
