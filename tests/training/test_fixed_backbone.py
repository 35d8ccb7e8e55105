"""`stage1.fixed` gives every seed one backbone, and the rows that it did not train on."""

import numpy as np

from bench import load_model
from bench.protocol import authors_mask
from bench.training.tensor_files import read_tensors

SHORT = ("--set", "stage1.epochs=2", "gsr.steps=3")


def networks(bench):
    return sorted(bench.out.glob("_cache/network-*"))


def test_seeds_and_protocols_share_a_backbone_and_its_heldout_rows(bench):
    shown = bench("run", "--methods", "erm,gsr", "--seeds", "2-3", *SHORT, "stage1.fixed=true")
    bench("run", "--methods", "gsr", "--protocol", "published", *SHORT)
    assert len(networks(bench)) == 1
    runs = [run for run in bench.results() if run["method"] == "gsr"]
    for run in runs:
        rows = np.load(run["folder"] / "weights.npz")["rows"]
        assert np.array_equal(rows, np.flatnonzero(authors_mask(1500, 0.1)))
    assert len({str(run["val"]) for run in runs}) == 3  # each has halves of its own
    assert "Seeds share one backbone" in shown.stdout
    assert "own head" in " ".join(bench("table", "--notes=all").stdout.split())


def test_erm_is_the_backbones_own_head(bench, tmp_path):
    flags = ("run", "--methods", "erm", "--set")
    shown = bench(*flags, "stage1.epochs=2", "stage1.fixed=true", "erm.lr=0.5")
    assert "erm.lr has no effect" in shown.stderr
    (fixed,), (folder,) = bench.results(), networks(bench)
    other = tmp_path / "other"
    bench(*flags, f"stage1.checkpoint={folder / 'model.safetensors'}", "--out", other)
    assert np.array_equal(fixed["predictions"], bench.results(other)[0]["predictions"])
    bench("export", "model", tmp_path / "model", "--method", "erm")
    assert load_model(tmp_path / "model").class_names == tuple(fixed["class_names"])


def test_a_method_with_a_network_of_its_own_trains_one_for_each_seed(bench):
    message = bench.refuses("run", "--methods", "rwg", "--set", "stage1.fixed=true")
    assert "stage1.fixed is unused: rwg trains a model of its own" in message


def test_at_a_constant_rate_an_early_snapshot_is_a_shorter_training(bench):
    flags = ("run", "--methods", "erm", "--set", "stage1.fixed=true", "stage1.schedule=constant")
    bench(*flags, "stage1.epochs=2")
    (longer,) = networks(bench)
    bench(*flags, "stage1.epochs=1")
    (shorter,) = set(networks(bench)) - {longer}
    early, whole = (
        read_tensors(path)[0]
        for path in (longer / "early-50.safetensors", shorter / "model.safetensors")
    )
    assert all(early[name].equal(whole[name]) for name in whole)
