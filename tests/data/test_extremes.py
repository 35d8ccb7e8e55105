"""One wild number must not erase its column, and ordinary data must stay as they are."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench import RobustClassifier, load_model
from bench.data.extremes import find_limits, limits_of
from tests.synthetic import feature_arrays, feature_file

ORDINARY = {
    "normal": lambda rng, n: rng.normal(size=n),
    "incomes": lambda rng, n: rng.lognormal(10, 1.5, n),
    "counts": lambda rng, n: rng.poisson(0.05, n),
    "a rare flag": lambda rng, n: 1000.0 * (np.arange(n) == 0),
    "after a ReLU": lambda rng, n: np.maximum(rng.normal(-2, 1, n), 0),
    "constant": lambda rng, n: np.ones(n),
}


@given(st.sampled_from(list(ORDINARY)), st.sampled_from([1, 3, 100, 5000]), st.integers(0, 20))
def test_ordinary_columns_are_left_alone(kind, rows, seed):
    assert limits_of(ORDINARY[kind](np.random.default_rng(seed), rows)) is None


@given(st.sampled_from([1e4, -1e9, 1e30]), st.integers(1, 5), st.sampled_from([200, 5000]))
def test_limits_keep_every_ordinary_value(wild, count, rows):
    x = np.random.default_rng(0).normal(size=(rows, 3))
    x[1 : 1 + count, 1] = wild
    ((column, (low, high)),) = find_limits([x[:50], x[50:]]).items()
    assert column == 1 and -10 < low < x[6:, 1].min() and x[6:, 1].max() < high < 10


def table(arrays):
    parts = [
        pd.DataFrame(arrays[f"{split}_x"].astype(float))
        .add_prefix("x")
        .assign(y=arrays[f"{split}_y"], a=arrays[f"{split}_g"] % 2, split=split)
        for split in ("train", "val", "test")
    ]
    return pd.concat(parts, ignore_index=True)


def with_wild_cell(split):
    arrays = feature_arrays(rows=600)
    arrays[f"{split}_x"][3, 1:3] = 1e9
    return arrays


@pytest.mark.parametrize("split", ["train", "val"])
@pytest.mark.parametrize("suffix", [".csv", ".npz"])
def test_a_wild_cell_is_named_and_costs_little(bench, tmp_path, split, suffix):
    paths = [tmp_path / f"{name}{suffix}" for name in ("clean", "wild")]
    for path, arrays in zip(paths, (feature_arrays(rows=600), with_wild_cell(split)), strict=True):
        table(arrays).to_csv(path, index=False) if suffix == ".csv" else feature_file(path, arrays)
    bench("run", "--methods=cmr,erm", "--datasets", ",".join(map(str, paths)))
    results = bench.results()
    for method in ("cmr", "erm"):
        clean, wild = (own["test"]["mean"] for own in results if own["method"] == method)
        assert abs(clean - wild) < 0.02
    line = 5 + 600 * (split == "val")
    places = [f"Line {line}", "'x1'"] if suffix == ".csv" else [f"{split}_x", "row 3, column 1"]
    checked = bench("data", "check", paths[1])
    for text in (checked.stdout + checked.stderr, bench("table").stdout):
        assert all(place in " ".join(text.split()) for place in places)


def test_a_test_row_sets_no_limit_and_an_export_clips_as_the_run_did(bench, tmp_path):
    arrays = with_wild_cell("train")
    arrays["test_x"][0, [1, 4]] = 1e9
    outcome = bench("run", "--methods=cmr", "--datasets", feature_file(tmp_path / "f.npz", arrays))
    assert "column 1" in outcome.stderr and "column 4" not in outcome.stderr
    bench("export", "model", tmp_path / "model", "--method=cmr")
    rows = np.zeros((2, 6))
    rows[:, 1] = 1e9, 100
    first, second = load_model(tmp_path / "model").probabilities(rows)
    assert np.array_equal(first, second) and first.min() > 0


def test_the_estimator_warns_and_holds():
    arrays = with_wild_cell("val")
    with pytest.warns(UserWarning, match="row 3, column [12]"):
        model = RobustClassifier().fit(arrays["val_x"], arrays["val_y"], arrays["val_g"] % 2)
    assert model.score(arrays["test_x"], arrays["test_y"], groups=arrays["test_g"] % 2) > 0.78
    assert arrays["val_x"][3, 1] == 1e9
