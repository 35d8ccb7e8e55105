"""Bad input gets one message that names the cause, and leaves no result."""

import numpy as np
import pytest
import torch

from tests.synthetic import feature_arrays, feature_file


def with_value(array, value):
    changed = array.astype(np.float64)
    changed.flat[7] = value
    return changed


DAMAGE = {
    "train_x holds NaN at row 1, column 1": lambda a: {"train_x": with_value(a["train_x"], np.nan)},
    "test_x holds an infinite value": lambda a: {"test_x": with_value(a["test_x"], -np.inf)},
    "val_x holds 1e+300": lambda a: {"val_x": with_value(a["val_x"], 1e300)},
    "val_x has 5": lambda a: {"val_x": a["val_x"][:, 1:]},
    "val_y has shape (199,)": lambda a: {"val_y": a["val_y"][1:]},
    "test_g has shape (199,)": lambda a: {"test_g": a["test_g"][1:]},
    "train_x has shape (200,)": lambda a: {"train_x": a["train_x"][:, 0]},
    "train split holds only one class": lambda a: {"train_y": 0 * a["train_y"]},
    "train_y holds 0.5 at row 7": lambda a: {"train_y": with_value(a["train_y"], 0.5)},
    "val_g holds -1.0 at row 7": lambda a: {"val_g": with_value(a["val_g"], -1)},
    "Class 0 is in none": lambda a: {key: a[key] + 1 for key in a if key.endswith("_y")},
    "labels from 0 to 4": lambda a: {"test_y": with_value(a["test_y"], 4)},
    "all as matrices": lambda a: {"val_g": np.eye(4, dtype=bool)[a["val_g"]]},
    "Missing target_y, target_g": lambda a: {"target_x": a["val_x"]},
    "never unpickled": lambda a: {"train_y": a["train_y"].astype(object)},
    "convert the features to numbers": lambda a: {"train_x": a["train_x"].astype(str)},
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_feature_file(bench, tmp_path, message):
    arrays = feature_arrays()
    path = feature_file(tmp_path / "bad.npz", arrays | DAMAGE[message](arrays))
    error = bench.refuses("run", "--methods", "gsr", "--datasets", path)
    assert message in error and "bad.npz" in error
    assert bench.results() == []


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_truncated_or_damaged_file(bench, tmp_path, save):
    path = tmp_path / "bad.npz"
    save(path, **feature_arrays())
    whole = path.read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :] for at in (0, 90, 2000)]
    for content in (b"", whole[:100], whole[:-30], *flipped):
        path.write_bytes(content)
        assert "truncated" in bench.refuses("run", "--methods", "gsr", "--datasets", path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--methods gsrr", "Did you mean 'gsr'"),
        ("--methods gsr --datasets cmnist_mini", "Did you mean 'cmnist-mini'"),
        ("--methods gsr --datasets absent.npz", "no file absent.npz"),
        ("--methods gsr --datasets cmnist-s --data-root absent", "train-images-idx3-ubyte"),
        ("--methods gsr --set gsr.step=5", "Did you mean 'gsr.steps'"),
        ("--methods gsr --set stage1.epoch=5", "Did you mean 'stage1.epochs'"),
        ("--methods gsr --set stage.epochs=5", "Did you mean 'stage1'"),
        ("--methods gsr --set data.label=y", "Unknown key 'data.label'"),
        ("--methods gsr --set dfr.c=1", "dfr.c is unused"),
        ("--methods gsr --set stage1.max_length=64", "stage1.max_length is unused"),
        ("--methods erm --set erm.lr=0.1 stage1.lr=0.2", "erm has its own, erm.lr"),
        ("--methods gsr --set gsr.steps=0", "Invalid value '0' for gsr.steps"),
        ("--methods gsr --set gsr.lr=nan", "Invalid value 'nan' for gsr.lr"),
        ("--methods gsr --set gsr.weight_decay=0", "gsr.weight_decay"),
        ("--methods gsr --set gsr.rule=paper", "'algorithm1' or 'released'"),
        ("--methods gsr --set steps=5", "METHOD.key=value"),
        ("--methods gsr --set stage1.heldout=0", "held-out set"),
        ("--methods gsr --set stage1.checkpoint=absent.pt", "does not exist"),
        ("--methods gsr --datasets ~no-such-user/f.npz", "no known user"),
        ("--methods gsr --seeds 5-1", "Invalid seeds"),
        ("--methods gsr --device gpu", "Invalid device"),
        (f"--methods gsr --device cuda:{torch.cuda.device_count()}", "CUDA device"),
    ],
)
def test_a_bad_command(bench, arguments, message):
    assert message in bench.refuses("run", *arguments.split())
    assert not list(bench.out.rglob("*.safetensors"))


def test_stage_1_settings_are_unused_on_a_feature_file(bench, tmp_path):
    command = ("run", "--methods", "gsr", "--datasets", feature_file(tmp_path / "f.npz"))
    assert "trains no network" in bench.refuses(*command, "--set", "stage1.epochs=1")


@pytest.mark.parametrize("split", ["target", "val"])
@pytest.mark.parametrize(("kept", "word"), [(0, "Empty"), (2, "Tiny")])
def test_a_sparse_group_is_named_and_never_scores_nan(bench, tmp_path, split, kept, word):
    arrays = feature_arrays(target=True)
    dropped = np.flatnonzero(arrays[f"{split}_g"] == 2)[kept:]
    for part in "xyg":
        arrays[f"{split}_{part}"] = np.delete(arrays[f"{split}_{part}"], dropped, axis=0)
    path = feature_file(tmp_path / "f.npz", arrays)
    warned = bench("run", "--methods", "gsr,dfr", "--datasets", path).stderr
    assert f"{word} in {split}" in warned and "'group 2'" in warned
    for result in bench.results():
        assert "'group 2'" in result["warnings"][0]
        assert (result["val"]["groups"][2] is None) == (split == "val" and kept == 0)
        assert result["val"]["worst_group"] > 0
