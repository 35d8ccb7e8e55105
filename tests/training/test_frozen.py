"""A frozen backbone is a feature file that the harness makes once."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from bench import load_model, plot
from bench.data.images import thumbnail
from bench.data.text import TextInputs
from bench.support import interrupt
from bench.support.files import read_arrays, write_arrays
from bench.training import frozen
from bench.training.inference import extraction
from bench.training.network import Network
from tests.helpers.media import picture_table, sentence_table
from tests.synthetic import feature_file
from tests.tiny_models import tiny_bert, tiny_timm

ROWS = 240


@pytest.fixture
def table(tmp_path):
    return sentence_table(tmp_path, ROWS)


@pytest.fixture
def flags(table, tmp_path):
    model = f"stage1.model={tiny_bert(tmp_path / 'bert')}"
    return ("--datasets", table, "--set", "data.text=text", model, "stage1.pooling=mean")


@pytest.fixture
def rows_read(monkeypatch):
    """Of each batch that reaches the network, but for single rows, which only check it."""
    read, batch = [], TextInputs.batch

    def counted(self, rows, recipe, augment):
        read.extend(rows if len(rows) > 1 else ())
        return batch(self, rows, recipe, augment)

    monkeypatch.setattr(TextInputs, "batch", counted)
    return read


def test_every_seed_method_and_command_shares_one_extraction(bench, flags, rows_read):
    bench("run", "--methods", "erm,dfr", "--seeds", "1-2", *flags, "stage1.frozen=true")
    shown = bench("table", "--notes=all").stdout
    assert "was frozen" in shown and "Stage 1 differs" not in shown
    bench("run", "--methods", "self", "--seeds", "3", *flags, "stage1.frozen=true", "stage1.lr=0.1")
    bench("run", "--methods", "dfr", *flags, "stage1.frozen=true", "data.label=a", "data.group=y")
    assert len(rows_read) == ROWS and len(bench.results()) == 6


@pytest.mark.parametrize("method", ["erm", "gsr", "afr", "cnc", "group-dro"])
@pytest.mark.slow
def test_a_method_behaves_as_on_the_exported_features(bench, flags, table, tmp_path, method):
    bench("run", "--methods", method, *flags, "stage1.frozen=true")
    (result,) = bench.results()
    bench("export", "features", tmp_path / "f.npz", "--method", method)
    bench("export", "model", tmp_path / "model", "--method", method)
    rows = pd.read_csv(table)
    texts = rows.query("split == 'test'").text.tolist()
    assert np.array_equal(load_model(tmp_path / "model").predict(texts), result["predictions"])
    stored = np.load(tmp_path / "f.npz")
    for name, own in rows.groupby("split"):
        assert stored[f"{name}_ids"].astype(int).tolist() == own.index.tolist()
        assert stored[f"{name}_g"].tolist() == (2 * own.y + own.a).tolist()

    same = [
        f"--set={method}.{key}={'none' if v is None else v}" for key, v in result["params"].items()
    ]
    other = tmp_path / "other"
    outcome = bench(
        "run", "--methods", method, "--datasets", tmp_path / "f.npz", *same, "--out", other
    )
    assert np.array_equal(bench.results(other)[0]["predictions"], result["predictions"])
    assert "not read" not in outcome.stderr
    assert bench.results(other)[0]["group_names"] == result["group_names"]


def test_a_stopped_extraction_resumes(bench, flags, rows_read, monkeypatch, tmp_path):
    monkeypatch.setattr(extraction, "_TEXTS_A_BLOCK", 16)
    run = ("run", "--methods", "dfr", *flags, "stage1.frozen=true")
    bench(*run, "--out", tmp_path / "whole")
    blocks = Network.feature_blocks

    def stopping(self, inputs, *more):
        for number, block in enumerate(blocks(self, inputs, *more)):
            yield block
            if number == 2:
                interrupt.request()

    with monkeypatch.context() as patch:
        patch.setattr(Network, "feature_blocks", stopping)
        assert bench.attempt(*run).code == 130
    (partial,) = bench.out.glob("_cache/*.partial/resume-train.npy")
    with partial.open("ab") as file:
        file.write(b"half a block")
    rows_read.clear()
    assert "resuming after 48 rows" in bench(*run).stderr
    assert len(rows_read) == ROWS - 48
    for path in (tmp_path / "whole").glob("_cache/frozen-*/*.npy"):
        assert (bench.out / path.relative_to(tmp_path / "whole")).read_bytes() == path.read_bytes()


def test_one_job_extracts_and_the_others_wait_for_it(bench, flags, monkeypatch):
    run = ("run", "--methods", "erm,dfr,gsr", "--seeds", "1-2", *flags, "stage1.frozen=true")
    assert "1 backbone, 0 whole-network, 4 last-layer" in bench(*run, "--dry-run").stdout
    monkeypatch.setattr(frozen, "write_features", lambda *_: 1 / 0)
    assert "6 of 6 runs did not finish" in bench.attempt(*run).stderr


def test_a_table_tells_frozen_from_fine_tuned(bench, flags):
    bench("run", "--methods", "dfr", *flags, "stage1.frozen=true")
    bench("run", "--methods", "dfr", *flags, "stage1.epochs=1")
    shown = bench("table").stdout
    assert "DFR (stage1.frozen=true) " in shown and "DFR (stage1.frozen=false) " in shown


def test_only_self_pays_for_the_early_checkpoints(bench, flags, rows_read):
    bench("run", "--methods", "dfr", *flags, "stage1.epochs=1")
    assert len(rows_read) == ROWS
    rows_read.clear()
    bench("run", "--methods", "self", *flags, "stage1.epochs=1")
    assert len(rows_read) == 3 * ROWS // 3  # validation three times, and no training


def test_a_fine_tuned_runs_features_hold_its_held_out_rows(bench, flags, tmp_path):
    bench("run", "--methods", "gsr", *flags, "stage1.epochs=1", "stage1.heldout=0.25")
    bench("export", "features", tmp_path / "f.npz")
    weighted = np.load(bench.results()[0]["folder"] / "weights.npz")["ids"]
    assert np.load(tmp_path / "f.npz")["train_ids"].astype(str).tolist() == weighted.tolist()
    assert "already exists" in bench.refuses("export", "features", tmp_path / "f.npz")
    assert "end in .npz" in bench.refuses("export", "features", tmp_path / "f.csv")


def test_settings_that_cannot_apply_are_refused(bench, flags, tmp_path):
    run = ("run", "--methods", "dfr", *flags)
    assert "stage1.lr is unused" in bench.refuses(*run, "stage1.frozen=true", "stage1.lr=1")
    assert "needs stage1.frozen" in bench.refuses(*run, "stage1.probe=mlp")
    assert "Unknown key" in bench.refuses(*run, "stage1.pooling_used=cls")
    checkpoint = f"stage1.checkpoint={tmp_path / 'bert' / 'model.safetensors'}"
    assert "Drop one" in bench.refuses(*run, "stage1.frozen=true", checkpoint)
    features = ("--datasets", feature_file(tmp_path / "f.npz"), "--set", "stage1.frozen=true")
    assert "needs a pretrained model" in bench.refuses("run", "--methods", "erm", *features)


def test_backbones_share_no_first_phase(bench, flags):
    for pooling in ("mean", "cls"):
        bench("run", "--methods", "jtt", *flags, "stage1.frozen=true", f"stage1.pooling={pooling}")
    assert len(list(bench.out.glob("_cache/phase-*"))) == 2


def test_examples_show_the_photographs_behind_frozen_features(bench, tmp_path):
    table, model = picture_table(tmp_path), tiny_timm(tmp_path / "model")
    settings = (f"stage1.model={model}", "stage1.image_size=32", "stage1.frozen=true")
    bench("run", "--methods", "gsr", "--datasets", table, "--set", *settings, "gsr.steps=3")
    path = bench.results()[0]["folder"] / "weights.npz"
    stored = read_arrays(path)
    heaviest = pd.read_csv(table).query("split == 'train'").iloc[stored["weights"].argmax()]
    with Image.open(tmp_path / heaviest.filename) as picture:
        assert np.array_equal(stored["most_previews"][0], thumbnail(picture))
    (drawing,) = plot("examples", bench.out).values()

    write_arrays(
        path, {key: stored[key] for key in stored if not key.startswith(("most", "least"))}
    )
    assert plot("examples", bench.out)[drawing.name].png() == drawing.png()
