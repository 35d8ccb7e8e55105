"""Settings and data that would give a misleading number are named, and the warning is stored."""

import numpy as np
import pytest

from bench import fit_gsr
from bench.data.cautions import repeated_rows
from tests.synthetic import feature_arrays, feature_file


@pytest.fixture
def checkpoint(bench, tmp_path):
    quick = ("--set", "stage1.epochs=2", "--out", tmp_path / "first")
    bench("run", "--methods", "erm", *quick)
    return f"stage1.checkpoint={bench.results(tmp_path / 'first')[0]['folder']}/model.safetensors"


def test_a_checkpoint_of_ours_never_passes_for_the_authors(bench, checkpoint):
    grid = ("--methods", "dfr,gsr", "--protocol", "published")
    bench("run", *grid, "--set", checkpoint, "gsr.steps=1", "dfr.subsets=1")
    dfr, gsr = bench.results()
    assert dfr["warnings"] == []
    assert "held-out rows" in gsr["warnings"][0]


def test_a_checkpoint_leaves_nothing_to_train_or_search(bench, checkpoint):
    warned = bench("run", "--methods", "erm", "--search", "3", "--set", checkpoint).stderr
    assert "only 1 distinct trial" in warned
    warned = bench("run", "--methods", "erm", "--set", checkpoint, "stage1.epochs=99").stderr
    assert "stage1.epochs has no effect" in warned
    assert len(bench.results()) == 1


def test_a_search_keeps_a_stage_1_value_that_the_user_fixed(bench, tmp_path):
    grid = ("--methods", "erm", "--datasets", feature_file(tmp_path / "f.npz"), "--search", "3")
    bench("run", *grid, "--set", "stage1.lr=1e-5", "stage1.epochs=1")
    assert [result["stage1"]["lr"] for result in bench.results()] == [1e-5] * 3


def test_noise_that_reaches_no_row_says_so(bench):
    settings = ("stage1.epochs=1", "stage1.heldout=0", "data.label_noise=0.4")
    bench("run", "--methods", "erm", "--set", *settings)
    assert "changed no label" in bench.results()[0]["warnings"][0]


def test_test_rows_that_repeat_val_are_named(bench, tmp_path):
    arrays = feature_arrays()
    arrays |= {f"test_{part}": arrays[f"val_{part}"] for part in "xyg"}
    bench("run", "--methods", "dfr", "--datasets", feature_file(tmp_path / "f.npz", arrays))
    assert "the same as val's" in bench.results()[0]["warnings"][0]


def test_a_tables_leaks_are_stored(bench, tmp_path):
    noise = np.random.default_rng(0).normal(size=240)
    rows = [f"{n % 80},{n % 2},{n // 2 % 2},{n // 80},{n % 2},{noise[n]}" for n in range(240)]
    (tmp_path / "t.csv").write_text("\n".join(["id,y,a,split,copy,x", *rows]))
    warned = bench("run", "--methods", "dfr", "--datasets", tmp_path / "t.csv").stderr
    label, ids = bench.results()[0]["warnings"]
    assert "gives away the label" in label and "scores are too high" in ids
    assert warned.count("gives away the label") == 1


def test_some_test_rows_in_another_split_are_named(bench, tmp_path):
    arrays = feature_arrays()
    arrays["test_x"][:40] = arrays["val_x"][::-5]
    bench("run", "--methods", "dfr", "--datasets", feature_file(tmp_path / "f.npz", arrays))
    [warning] = bench.results()[0]["warnings"]
    assert warning.startswith("40 of the 200 test rows are also in val")


@pytest.mark.parametrize("n_values", [4, 100, 3_000, 30_000, 100_000])
def test_rows_that_repeat_by_chance_are_no_leak(n_values):
    draw = np.random.default_rng(0).integers
    assert not repeated_rows(
        draw(n_values, size=(1000, 1)), {"train": draw(n_values, size=(9000, 1))}
    )


def test_a_class_or_group_that_train_lacks_is_named(bench, tmp_path):
    arrays = feature_arrays(n_classes=3)
    kept = arrays["train_y"] < 2
    arrays |= {f"train_{part}": arrays[f"train_{part}"][kept] for part in "xyg"}
    file = feature_file(tmp_path / "f.npz", arrays)
    table = bench("run", "--methods", "rwg", "--datasets", file, "--set", "stage1.epochs=1").stdout
    assert "No row of train has class '2'" in table
    assert "'group 4' (0), 'group 5' (0)" in table
    train, val = ([arrays[f"{split}_{part}"] for part in "xyg"] for split in ("train", "val"))
    with pytest.warns(UserWarning, match="No row of heldout has class '2'"):
        fit_gsr(train[:2], val, val, steps=1)


def test_a_table_says_that_afr_reweights_part_of_a_feature_file(bench, tmp_path):
    grid = ("--methods", "afr", "--datasets", feature_file(tmp_path / "f.npz"))
    assert "AFR reweights only 10% of train" in bench("run", *grid, "--set", "afr.steps=2").stdout


@pytest.mark.parametrize("target", [False, True])
def test_seeds_that_draw_nothing_are_named(bench, tmp_path, target):
    grid = ("--methods", "gsr", "--datasets", feature_file(tmp_path / "f.npz", target=target))
    table = bench("run", *grid, "--seeds", "1-2", "--set", "gsr.steps=2").stdout
    assert ("the seeds may be one computation" in table) == target


def test_an_average_over_files_with_other_settings_says_so(bench, tmp_path):
    for steps in (1, 2):
        file = feature_file(tmp_path / f"{steps}.npz", seed=steps)
        bench("run", "--methods", "gsr", "--datasets", file, "--set", f"gsr.steps={steps}")
    assert "Settings differ between the datasets." in bench("table").stdout
    assert "The datasets were run with different steps." in bench("table", "--notes=all").stdout
