"""CMR and the balanced head. test_contract.py shows that test and train's groups change nothing."""

import csv
import io
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from bench import load_model
from bench.data import Split
from bench.data.groups import disjoint_groups, membership
from bench.engine import kernels
from bench.engine.crossfit import FoldHeads, heads
from bench.inputs import ArrayInputs
from bench.methods.cross_fitted._cross_fitting import pooled
from bench.methods.cross_fitted._levelling import reliability
from bench.methods.cross_fitted._soft_groups import log_shares, soft_groups
from bench.task import FeatureTask
from tests.engine.test_devices import CUDA
from tests.methods.tasks import method, run
from tests.synthetic import feature_arrays, feature_file

both = pytest.mark.parametrize("name", ["cmr", "balanced-head"])


def task_of(x, y, groups, heldout_x=None, heldout_y=None, n_classes=None, device="cpu"):
    groups = groups if groups.ndim == 2 else membership(groups, groups.max() + 1)
    validation = Split(ArrayInputs(x), y, groups, disjoint_groups(groups, y, groups.sum(0)))
    if heldout_x is None:
        heldout_x, heldout_y = x[:0], y[:0]
    train, n_classes = Split(ArrayInputs(heldout_x), heldout_y), n_classes or int(y.max()) + 1
    device = torch.device(device)
    return FeatureTask(train, None, None, n_classes, 1, device, lambda: validation, None)


def synthetic_task(device="cpu", **options):
    arrays = feature_arrays(**options)
    names = "val_x", "val_y", "val_g", "train_x", "train_y"
    return task_of(*(arrays[name] for name in names), device=device)


# Column 0 tells the class and column 1 the attribute. Class 1 is three times as spread out.
MEANS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
DEVIATIONS = np.array([0.5, 0.5, 1.5, 1.5])


def gaussian_rows(counts, rng):
    groups = rng.permutation(np.repeat(np.arange(4), counts))
    x = MEANS[groups] + DEVIATIONS[groups, None] * rng.normal(size=(len(groups), 2))
    return x, groups // 2, groups


def exact_accuracy(head):
    slope, offset = head.weight[1] - head.weight[0], head.bias[1] - head.bias[0]
    margins = (MEANS @ slope + offset) * [-1, -1, 1, 1]
    return norm.cdf(margins / (DEVIATIONS * np.linalg.norm(slope)))


@pytest.mark.parametrize("heldout", [[0, 0, 0, 0], [4000, 200, 200, 4000]])
def test_cmr_finds_the_minimax_classifier_of_a_gaussian_problem(heldout):
    """That is x₀ > -1/2, one deviation from every group's mean."""
    rng = np.random.default_rng(0)
    task = task_of(*gaussian_rows([3000, 1000, 1000, 2000], rng), *gaussian_rows(heldout, rng)[:2])
    assert exact_accuracy(method("cmr").fit(task).predictor).min() > norm.cdf(1) - 0.015
    assert exact_accuracy(method("balanced-head").fit(task).predictor).min() < norm.cdf(1) - 0.03


def test_em_recovers_known_shares():
    rng, shares, means = np.random.default_rng(0), [0.8, 0.17, 0.03], np.array([-1.5, 0, 2])
    x = rng.normal(rng.choice(means, 20_000, p=shares))
    logits = torch.from_numpy(norm.logpdf(x, means[:, None]))[None]
    assert np.abs(logits.softmax(1).mean(2).numpy() - shares).max() > 0.2
    np.testing.assert_allclose(log_shares(logits).softmax(1).flatten(), shares, atol=0.01)


def test_soft_groups_have_the_heldout_rows_shares_and_keep_to_their_class():
    rng, counts = np.random.default_rng(0), [2700, 300, 600, 2400]
    x, y, _ = gaussian_rows(counts, rng)
    task = task_of(*gaussian_rows([1500] * 4, rng), x, y)
    with pooled(task, task.train) as pool:
        soft = soft_groups(pool)
        members = np.transpose([soft.expected(each.expand(5, 4)).mean(0) for each in torch.eye(4)])
        np.testing.assert_allclose(soft.sizes().mean(0), members.sum(0), rtol=1e-3)
    np.testing.assert_allclose(members.sum(0), counts, atol=150)
    assert not members[:3000, 2:].any() and not members[3000:, :2].any()


def test_with_many_small_classes_cmr_keeps_up_with_its_balanced_head():
    worst = {"cmr": [], "balanced-head": []}
    for seed in range(5):
        rng = np.random.default_rng(seed)
        centres = rng.normal(size=(30, 64))
        centres *= 4.25 / np.linalg.norm(centres, axis=1, keepdims=True)
        y, test_y = np.arange(300) % 30, np.arange(9000) % 30
        x, test_x = (centres[own] + rng.normal(size=(len(own), 64)) for own in (y, test_y))
        for name, scores in worst.items():
            right = method(name).fit(task_of(x, y, y)).predictor.logits(test_x).argmax(1) == test_y
            scores.append(np.bincount(test_y, right).min() / 300)
    assert np.mean(worst["cmr"]) > np.mean(worst["balanced-head"]) - 0.03


def test_reliability_finds_the_real_share_of_a_variance():
    rng, noise = np.random.default_rng(0), np.resize([0.5, 2], 4000)
    for real in (0, 1):
        estimates = torch.from_numpy(rng.normal(3, np.sqrt(real + noise)))
        found = reliability(estimates, torch.from_numpy(noise))
        np.testing.assert_allclose(found, real / (real + noise), atol=0.04)


def test_among_many_groups_heldout_rows_of_rare_ones_still_weigh_most():
    rng, places = np.random.default_rng(0), 5 * np.eye(20)

    def rows(a):
        y = rng.integers(2, size=len(a))
        return np.c_[3 * y, places[a]] + rng.normal(size=(len(a), 21)), y, 20 * y + a

    a = np.r_[np.zeros(2000, int), np.arange(1000) % 20]
    fit = method("cmr").fit(task_of(*rows(np.arange(400) % 20), *rows(a)[:2]))
    assert fit.weights[a > 0].mean() > 5 * fit.weights[a == 0].mean()


@both
def test_no_out_of_fold_margin_comes_from_a_head_that_fitted_the_row(name, monkeypatch):
    """Each validation row has a column of its own, which a head uses only if it fitted the row."""
    groups, checked = np.arange(40) % 4, []
    x = np.eye(40, dtype=np.float32)
    task = task_of(x, groups // 2, groups, np.zeros_like(x), groups // 2)
    out_of_fold = FoldHeads.out_of_fold

    def checking(self):
        logits, x = out_of_fold(self), self._features.x.float()
        for row, given_logits in zip(x, logits, strict=False):
            slopes = self.heads[:5, :, row.argmax()].abs().amax(1)
            least, next_least = slopes.sort().values[:2]
            assert least < 0.1 * next_least
            head = self.heads[slopes.argmin()]
            torch.testing.assert_close(head[:, :-1] @ row + head[:, -1], given_logits)
        checked.append(len(x))
        return logits

    monkeypatch.setattr(FoldHeads, "out_of_fold", checking)
    method(name).fit(task)
    assert set(checked) == ({20, 40, 80} if name == "cmr" else {40})  # CMR's group models too


@both
def test_the_validation_score_is_chance_on_noise_that_the_head_memorises(name):
    rng, groups = np.random.default_rng(0), np.arange(120) % 4
    x, y = rng.normal(size=(240, 300)), groups // 2
    fit = method(name).fit(task_of(x[:120], y, groups, x[120:], y))
    assert (fit.predictor.logits(x[:120]).argmax(1) == y).mean() > 0.8
    assert (fit.val_logits.argmax(1) == y).mean() < 0.62


@both
def test_validation_predictions_are_in_the_rows_order(name):
    x, y, groups = gaussian_rows([30] * 4, np.random.default_rng(0))
    x[:, 0] += 30 * y
    assert np.array_equal(method(name).fit(task_of(x, y, groups)).val_logits.argmax(1), y)


def test_the_balanced_head_is_scikit_learns_on_all_of_validation():
    task = synthetic_task(n_classes=3)
    fit, rows = method("balanced-head").fit(task), task.validation
    x, ids = StandardScaler().fit_transform(rows.x), rows.group_ids()
    model = LogisticRegression(C=1 / fit.details["penalty"], tol=1e-8, max_iter=1000)
    model.fit(x, rows.y, 1 / (6 * np.bincount(ids)[ids]))
    assert np.abs(softmax(fit.predictor.logits(rows.x), 1) - model.predict_proba(x)).max() < 5e-3


def test_a_group_that_is_always_wrong_does_not_fix_the_balanced_heads_penalty():
    rng, y = np.random.default_rng(0), np.arange(400) % 2
    noise = 2 * rng.normal(size=400)  # Only a light penalty lets the columns cancel it.
    x, groups = np.c_[noise + y, noise], 2 * (np.arange(400) // 2 % 20) + y
    x[0], groups[0] = [3, 1], 40
    assert method("balanced-head").fit(task_of(x, y, groups)).details["penalty"] < 0.1


def test_cmr_drops_heldout_rows_whose_labels_mislead():
    task = synthetic_task(rows=400)
    fit = method("cmr").fit(replace(task, train=replace(task.train, y=1 - task.train.y)))
    alone = method("cmr").fit(replace(task, train=task.train.take(np.arange(0))))
    assert fit.details["heldout_share"] == 0 and fit.weights.tolist() == [0] * 400
    assert (fit.val_logits.argmax(1) == alone.val_logits.argmax(1)).mean() > 0.95


def test_the_softmax_of_cmr_is_near_the_true_probability_whatever_the_penalty():
    rng, y = np.random.default_rng(0), np.arange(4000) % 2
    x = (2 * y - 1 + rng.normal(size=4000))[:, None]  # The log odds are 2x.
    head = method("cmr", penalty=1).fit(task_of(x, y, y)).predictor
    assert head.weight[1, 0] - head.weight[0, 0] == pytest.approx(2, rel=0.3)


def test_heldout_rows_of_rare_groups_weigh_most():
    arrays = feature_arrays(rows=400)
    weights = method("cmr").fit(synthetic_task(rows=400)).weights
    rare = np.isin(arrays["train_g"], [1, 2])
    assert weights.sum() == pytest.approx(1)
    assert weights[rare].mean() > 2 * weights[~rare].mean()


def test_cmr_learns_a_class_that_only_the_heldout_rows_have():
    arrays = feature_arrays(n_classes=3, rows=300)
    kept = [arrays[f"val_{part}"][arrays["val_y"] < 2] for part in "xyg"]
    fit = method("cmr").fit(task_of(*kept, arrays["train_x"], arrays["train_y"], n_classes=3))
    usual = arrays["test_x"][arrays["test_g"] == 4]
    assert (fit.predictor.logits(usual).argmax(1) == 2).mean() > 0.6


@both
def test_the_units_of_the_columns_do_not_matter(name):
    x, y, groups = gaussian_rows([60] * 4, np.random.default_rng(0))
    first, second = (
        method(name).fit(task_of(each, y, groups)).predictor.logits(each)
        for each in (x, x * [1e-6, 1e6] + [1, 1e9])
    )
    np.testing.assert_allclose(first, second, atol=1e-2)


@given(
    rows=st.sampled_from([2, 3, 7, 30]),
    heldout=st.sampled_from([0, 1, 20]),
    columns=st.sampled_from([1, 3, 200]),
    n_classes=st.integers(2, 4),
    signal=st.sampled_from([0, 1, 100]),
    scale=st.sampled_from([0, 1]),
    overlapping=st.booleans(),
    name=st.sampled_from(["cmr", "balanced-head"]),
)
def test_any_small_input_gives_a_finite_converged_head(
    rows, heldout, columns, n_classes, signal, scale, overlapping, name
):
    rng = np.random.default_rng(0)
    y = np.r_[0, 1, rng.integers(n_classes, size=rows + heldout - 2)]
    x = scale * (rng.normal(size=(len(y), columns)) + signal * y[:, None])
    groups = 2 * y[:rows] + rng.integers(2, size=rows)
    if overlapping:  # and they span the classes, and leave rows out
        groups = np.c_[rng.random((rows, 3)) < 0.4, np.arange(rows) == 0]
    fit = method(name).fit(task_of(x[:rows], y[:rows], groups, x[rows:], y[rows:], n_classes))
    assert np.isfinite(fit.predictor.logits(x)).all() and not fit.flags
    if name == "cmr":
        assert fit.weights.shape == (heldout,) and (fit.weights >= 0).all()


@both
def test_a_solver_that_gives_up_flags_the_run(name, monkeypatch):
    monkeypatch.setattr(heads, "MAX_ITERATIONS", 1)
    assert method(name).fit(synthetic_task()).flags == ["the solver did not converge"]


@both
@pytest.mark.parametrize("device", ["cpu", CUDA])
@pytest.mark.parametrize(
    "options", [{"n_classes": 3, "overlapping": True}, {"width": 200}], ids=str
)
def test_the_callers_torch_settings_change_nothing(name, device, options, monkeypatch):
    monkeypatch.setattr(kernels, "SMALL_ELEMENTS", 0)
    task = synthetic_task(device, rows=90, **options)
    expected = method(name, penalty=0.1).fit(replace(task, device=torch.device("cpu"))).predictor
    with torch.device("meta"), torch.autocast(device, torch.bfloat16):
        head = method(name, penalty=0.1).fit(task).predictor
    np.testing.assert_allclose(head.weight, expected.weight, atol=0 if device == "cpu" else 1e-2)


def test_exports_and_the_mark_in_tables(bench, tmp_path):
    arrays = feature_arrays()
    path = feature_file(tmp_path / "f.npz", arrays)
    bench("run", "--methods", "cmr,balanced-head", "--datasets", path, "--protocol=published")
    (result,) = [each for each in bench.results() if each["method"] == "cmr"]

    lines = list(csv.DictReader(io.StringIO(bench("export", "weights", "--method=cmr").stdout)))
    assert [int(line["label"]) for line in lines] == arrays["train_y"].tolist()
    assert sum(float(line["weight"]) for line in lines) == pytest.approx(1)
    bench("export", "model", tmp_path / "model", "--method=cmr")
    predicted = load_model(tmp_path / "model").predict(arrays["test_x"])
    assert np.array_equal(predicted, result["predictions"])

    for command in (["table"], ["table", "--format=latex"], ["compare", "cmr"]):
        assert "own, unpublished method" in " ".join(bench(*command).stdout.split())
    records = json.loads(bench("table", "--format=json").stdout)["rows"]
    assert [row["method"] for row in records if "unpublished" in row["notes"]] == ["cmr"]


def test_cmr_runs_on_a_backbone_that_held_out_nothing(bench):
    result = run(bench, "cmnist-mini", "cmr", "stage1.heldout=0", "stage1.epochs=2")
    assert result["test"]["worst_group"] > 0.7 and not result["warnings"]
    assert not (result["folder"] / "weights.npz").exists()
