from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import StandardScaler

from bench import registry
from bench.methods.last_layer import _sparse_logistic
from bench.methods.last_layer.dfr import DFR
from bench.recipe import Recipe
from bench.training.models.build import build_network
from tests.synthetic import feature_arrays, feature_file


def run_dfr(bench, tmp_path, arrays, *settings):
    path = feature_file(tmp_path / "f.npz", arrays)
    bench("run", "--methods", "dfr", "--datasets", path, *(f"--set=dfr.{s}" for s in settings))
    (result,) = bench.results()
    return result, np.load(result["folder"] / "head.npz")


def balanced_arrays(n_classes):
    """Target and val are balanced already, so every subset is the whole of them."""
    arrays = feature_arrays(n_classes=n_classes, rows=600, target=True)
    for split in ("target", "val"):
        groups = arrays[f"{split}_g"]
        rows = np.concatenate([np.flatnonzero(groups == group)[:30] for group in set(groups)])
        arrays |= {f"{split}_{part}": arrays[f"{split}_{part}"][rows] for part in "xyg"}
    return arrays


def plain_fit(x, y, c, scaled_by=None):
    scaler = StandardScaler().fit(x if scaled_by is None else scaled_by)
    model = LogisticRegression(C=c, l1_ratio=1, solver="liblinear", tol=1e-8)
    fitted = OneVsRestClassifier(model).fit(scaler.transform(x), y)
    return lambda rows: fitted.predict(scaler.transform(rows))


@pytest.mark.parametrize("n_classes", [2, 3])
def test_it_matches_the_recipe_in_plain_scikit_learn(bench, tmp_path, n_classes):
    arrays = balanced_arrays(n_classes)
    result, _ = run_dfr(bench, tmp_path, arrays)

    def tuning_score(c):
        correct = plain_fit(arrays["target_x"], arrays["target_y"], c)(arrays["val_x"])
        correct = correct == arrays["val_y"]
        return min(correct[arrays["val_g"] == group].mean() for group in range(2 * n_classes))

    c = max([1, 0.7, 0.3, 0.1, 0.07, 0.03, 0.01], key=tuning_score)
    assert result["details"]["c"] == c
    assert result["val"]["worst_group"] == pytest.approx(tuning_score(c))
    x, y = (np.concatenate([arrays[f"val_{part}"], arrays[f"target_{part}"]]) for part in "xy")
    assert (result["predictions"] == plain_fit(x, y, c)(arrays["test_x"])).mean() > 0.995


def test_it_can_standardise_by_the_training_rows(bench, tmp_path):
    arrays = balanced_arrays(2)
    arrays["train_x"] = arrays["train_x"] * np.array([8, 0.2, 1, 1, 1, 1], np.float32)
    result, _ = run_dfr(bench, tmp_path, arrays, "scale=train", "c=0.1")
    x, y = (np.concatenate([arrays[f"val_{part}"], arrays[f"target_{part}"]]) for part in "xy")
    by_train, by_val = (plain_fit(x, y, 0.1, by)(arrays["test_x"]) for by in (arrays["train_x"], x))
    assert (result["predictions"] == by_train).mean() > 0.995 > (by_train == by_val).mean()


def test_the_training_rows_scale_comes_from_the_same_backbone(bench, monkeypatch):
    tasks, fit = [], DFR.fit
    monkeypatch.setattr(DFR, "fit", lambda self, task: tasks.append(task) or fit(self, task))
    command = ["run", "--methods", "dfr", "--protocol", "published", "--set", "stage1.epochs=1"]
    bench(*command, "dfr.subsets=1")
    bench(*command, "dfr.subsets=1", "dfr.scale=none")
    (weights,) = bench.out.glob("_cache/network-*/model.safetensors")
    rows = registry.find_dataset("cmnist-mini")("cmnist-mini", Path()).load().train.inputs
    recipe = Recipe(model="tiny-cnn", checkpoint=str(weights))
    scaler = StandardScaler().fit(build_network(recipe, rows, 2, seed=0).features(rows))
    assert tasks[0].stage1.moments == pytest.approx(np.stack([scaler.mean_, scaler.scale_]), 1e-4)
    assert tasks[1].stage1.moments is None


def test_subsets_are_as_large_as_the_smallest_group_allows(bench, tmp_path):
    arrays = feature_arrays()
    result, _ = run_dfr(bench, tmp_path, arrays)
    assert result["details"]["subset_size"] == 4 * np.bincount(arrays["val_g"]).min()


def test_a_tiny_c_zeroes_the_head_and_is_flagged(bench, tmp_path):
    result, head = run_dfr(bench, tmp_path, feature_arrays(), "c=1e-4")
    assert not head["weight"].any()
    assert result["flags"] == ["every prediction is the same class"]


def without_class(arrays, split, label):
    kept = arrays[f"{split}_y"] != label
    return arrays | {f"{split}_{part}": arrays[f"{split}_{part}"][kept] for part in "xyg"}


def test_a_class_may_miss_the_tuning_half_but_not_all_of_validation(bench, tmp_path):
    arrays = without_class(feature_arrays(n_classes=3, target=True), "target", 2)
    result, _ = run_dfr(bench, tmp_path, arrays)
    assert min(result["test"]["groups"][4:]) > 0.3
    path = feature_file(tmp_path / "g.npz", without_class(arrays, "val", 2))
    assert "class 2 has none" in bench.refuses("run", "--methods", "dfr", "--datasets", path)


@pytest.mark.parametrize("seed", range(4))
def test_a_working_set_finds_the_optimum_over_all_columns(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    solver, widths = _sparse_logistic.SparseLogistic(300, rng), []
    liblinear = _sparse_logistic._liblinear

    def watched(x, *rest):
        widths.append(x.shape[1])
        return liblinear(x, *rest)

    monkeypatch.setattr(_sparse_logistic, "_liblinear", watched)
    penalties = [0.3, 0.1, 0.1, 0.1, 0.001, 0.001, 0.07, 0.07]
    for c in penalties:
        # The useful columns move from fit to fit, so the last working set is the wrong one.
        x = rng.normal(size=(200, 300))
        positive = x[:, rng.choice(300, 3, replace=False)].sum(1) + rng.normal(size=200) > 0.5
        weight, bias = solver.fit(x, positive, c)
        whole = LogisticRegression(C=c, l1_ratio=1, solver="liblinear", tol=1e-8, random_state=0)
        whole.fit(x, positive)
        assert weight == pytest.approx(whole.coef_[0], abs=2e-3)
        assert bias == pytest.approx(whole.intercept_[0], abs=2e-3)
    assert solver.converged
    assert min(widths) < 100
    assert len(widths) > len(penalties)
