"""The Python face and the commands share their store, ids, output and errors."""

import os
import signal
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import bench as api
from bench.training.steering import Steering
from tests.helpers.media import picture_table, sentence_table
from tests.synthetic import feature_file
from tests.tiny_models import tiny_bert, tiny_timm


@pytest.fixture
def path(tmp_path):
    return feature_file(tmp_path / "<b>$f$.npz")


def test_a_call_and_a_command_make_the_same_runs(bench, path):
    settings = {"gsr.steps": np.int64(5), "dfr": {"subsets": 2}}
    runs = api.run(["gsr", "dfr"], [path], np.arange(1, 3), settings, bench.out)
    flags = ("--datasets", path, "--seeds", "1-2", "--set", "gsr.steps=5", "dfr.subsets=2")
    assert "Skipping 4 finished" in bench("run", "--methods", "gsr,dfr", *flags).stderr
    pd.testing.assert_frame_equal(runs, api.load_results(bench.out))
    for row, result in zip(runs.itertuples(), bench.results(), strict=True):
        assert (row.method, row.seed, row.mean) == (
            result["method"],
            result["seed"],
            result["test"]["mean"],
        )
        assert row.worst_group == result["test"]["worst_group"] == min(row.groups.values())

    shown = api.table(bench.out, mean=True, where={"gsr.steps": 5})
    for form in ("text", "latex", "csv"):
        assert shown.render(form) + "\n" == bench("table", "--mean", "--format", form).stdout
    means = shown.to_frame().set_index("method").worst_group
    assert means.to_dict() == pytest.approx(runs.groupby("method").worst_group.mean().to_dict())
    assert f"{api.compare('gsr', 'dfr', bench.out)}\n" == bench("compare", "gsr", "dfr").stdout
    figures = api.plot("worst-mean", bench.out)
    for page in (shown._repr_html_(), figures._repr_html_()):
        assert "&lt;b&gt;$f$" in page and "<b>$f$" not in page
    assert [file.suffix for file in figures.save(path.parent)] == [".pdf", ".png"]


def test_a_search_marks_the_trial_that_validation_chose(bench, path):
    runs = api.run("dfr", path, "1-2", search=4, out=bench.out)
    best = runs.groupby("config").val_worst_group.mean().max()
    assert len(runs) == 8 and runs.selected.sum() == 2
    assert runs[runs.selected].val_worst_group.mean() == best
    assert api.load_results(bench.out).selected.tolist() == runs.selected.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["gsrr"]}, "Did you mean 'gsr'"),
        ({"methods": []}, "methods is empty"),
        ({"datasets": [np.eye(2)]}, "RobustClassifier"),
        ({"seeds": [1.5]}, "Invalid seeds"),
        ({"settings": {"steps": 5}}, "Invalid setting 'steps'"),
        ({"settings": {"gsr.steps": 0}}, "Invalid value 0 for gsr.steps"),
        ({"protocol": "publish"}, "Did you mean 'published'"),
        ({"search": 0}, "Invalid search"),
        ({"no_wait": True}, "--cluster"),
    ],
)
def test_bad_arguments_raise_before_anything_is_written(bench, arguments, message):
    with pytest.raises(api.BenchError, match=message):
        api.run(**arguments, out=bench.out)
    assert not bench.out.exists()


def test_a_failure_raises_and_keeps_the_other_runs(bench, path):
    with pytest.raises(api.BenchError, match="No run has finished"):
        api.load_results(bench.out)
    assert api.run("dfr", path, out=bench.out, dry_run=True).empty
    with pytest.raises(api.BenchError, match="1 of 2 runs did not finish"):
        api.run("afr,dfr", path, settings={"stage1.lr": 1e38}, out=bench.out)
    assert api.load_results(bench.out).method.tolist() == ["dfr"]


@pytest.mark.parametrize("presses", [1, 2])
def test_an_interrupt_loses_nothing_and_spares_the_process(
    tmp_path, path, monkeypatch, capsys, presses
):
    def press(self, network, fraction_done):
        for _ in range(presses * (fraction_done >= 0.5)):
            os.kill(os.getpid(), signal.SIGINT)

    expected = api.run("dfr,erm", path, out=tmp_path / "whole")
    before = signal.getsignal(signal.SIGINT)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Steering, "after_update", press)
        api.run("dfr,erm", path, out=tmp_path / "stopped")
    assert signal.getsignal(signal.SIGINT) is before
    runs = api.run("dfr,erm", path, out=tmp_path / "stopped")
    assert runs.groups.tolist() == expected.groups.tolist()
    said = capsys.readouterr().err
    assert "Skipping 1 finished" in said and ("resuming" in said) == (presses == 1)


@pytest.mark.parametrize("kind", ["pictures", "sentences"])
def test_embed_gives_a_frozen_runs_features(bench, tmp_path, kind):
    if kind == "pictures":
        table, model, settings = picture_table(tmp_path), tiny_timm(tmp_path / "model"), {}
        rows = [tmp_path / name for name in pd.read_csv(table).query("split == 'val'").filename]
    else:
        table, model = sentence_table(tmp_path), tiny_bert(tmp_path / "model")
        rows, settings = pd.read_csv(table).query("split == 'val'").text, {"data.text": ["text"]}
    settings |= {"stage1.model": model, "stage1.frozen": True}
    api.run("dfr", table, settings=settings, out=bench.out)
    bench("export", "features", tmp_path / "f.npz", "--method", "dfr")
    assert np.array_equal(api.embed(iter(rows), model), np.load(tmp_path / "f.npz")["val_x"])
    with pytest.raises(api.BenchError, match="row 1"):
        api.embed([next(iter(rows)), None], model)
    with pytest.raises(api.BenchError, match="list of one or more"):
        api.embed("one", model)
    with pytest.raises(api.BenchError, match="does not apply"):
        api.embed(rows, model, **{"max_length" if kind == "pictures" else "image_size": 32})


def test_no_call_changes_global_state(bench, path, tmp_path):
    def state():
        backends = torch.backends
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            (torch.get_num_threads(), torch.is_grad_enabled(), torch.get_default_dtype()),
            (backends.cudnn.deterministic, backends.cudnn.benchmark, backends.cudnn.allow_tf32),
            (torch.get_float32_matmul_precision(), backends.mkldnn.conv.fp32_precision),
            dict(dict.items(matplotlib.rcParams)),
        )

    model, arrays = tiny_timm(tmp_path / "model"), np.load(path)
    picture_table(tmp_path, rows=20)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        before = state()
        api.run("erm,gsr", path, settings={"gsr.steps": 2, "stage1.epochs": 1}, out=bench.out)
        api.plot("weights", bench.out)._repr_html_()
        api.embed(tmp_path.glob("*.png"), model, image_size=32)
        api.RobustClassifier("self").fit(arrays["val_x"], arrays["val_y"], arrays["val_g"])
        assert state() == before
    finally:
        torch.set_num_threads(threads)


def test_importing_bench_imports_nothing_heavy():
    code = "import sys, bench; bench.table; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"torch", "pandas", "sklearn", "matplotlib"} & set(loaded.stdout.split())
    assert all(hasattr(api, name) for name in api.__all__)


def test_a_callers_torch_settings_change_no_result(tmp_path, path):
    arrays, found = np.load(path), []
    for out, dtype in (("usual", torch.float32), ("unusual", torch.float64)):
        torch.set_default_dtype(dtype)
        try:
            with torch.inference_mode(out == "unusual"):
                runs = api.run("erm", path, settings={"erm.epochs": 2}, out=tmp_path / out)
                head = api.RobustClassifier("self").fit(*(arrays[f"val_{part}"] for part in "xyg"))
            assert torch.get_default_dtype() == dtype
        finally:
            torch.set_default_dtype(torch.float32)
        found.append((runs.groups.tolist(), head.coef_.tolist()))
    assert found[0] == found[1]
    with pytest.raises(api.BenchError, match="folder of the runs"):
        api.table(runs)


def test_embed_scales_deep_images_alike_when_given_their_range(tmp_path):
    model, files = tiny_timm(tmp_path / "model"), [tmp_path / "dim.png", tmp_path / "bright.png"]
    for file, brightest in zip(files, (1000, 4000), strict=True):
        Image.fromarray(np.linspace(0, brightest, 64).reshape(8, 8).astype(np.uint16)).save(file)
    with pytest.warns(UserWarning, match="scaled from 0 to 1024"):
        api.embed(files[:1], model)
    alone, both = (api.embed(files[:n], model, image_range=(0, 4096)) for n in (1, 2))
    np.testing.assert_allclose(alone[0], both[0], rtol=1e-4, atol=1e-4)


def test_embed_notices_that_a_models_folder_changed(tmp_path):
    before = api.embed(["red", "green"], tiny_bert(tmp_path), pooling="mean")
    vocabulary = (tmp_path / "vocab.txt").read_text()
    (tmp_path / "vocab.txt").write_text(vocabulary.replace("\nred\ngreen\n", "\ngreen\nred\n"))
    assert np.array_equal(api.embed(["green", "red"], tmp_path, pooling="mean"), before)
