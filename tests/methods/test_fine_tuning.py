"""SELF and AFR, which start from ERM's head."""

from dataclasses import fields, replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import entropy

from bench.methods.last_layer import self as self_module
from bench.methods.last_layer.afr import row_weights
from bench.methods.last_layer.self import BalancedSteps, disagreement
from bench.predictor import LinearHead
from bench.recipe import Recipe
from bench.task import FeatureTask, Stage1, Task
from tests.methods.tasks import method, network_task, run
from tests.synthetic import feature_file


@pytest.fixture
def task(tmp_path):
    rng, base = np.random.default_rng(0), network_task(tmp_path, "jtt")
    head = LinearHead(*(rng.normal(size=shape).astype(np.float32) for shape in [(2, 6), 2]))
    early = {percent: rng.normal(size=(200, 2)) for percent in (10, 20, 50)}
    shared = {field.name: getattr(base, field.name) for field in fields(Task)}
    return FeatureTask(**shared, stage1=Stage1(head, early))


def test_disagreement_is_the_kl_from_early_to_final():
    early, final = np.random.default_rng(0).normal(size=(2, 20, 3))
    expected = entropy(softmax(early, axis=1), softmax(final, axis=1), axis=1)
    assert disagreement(early, final) == pytest.approx(expected)
    assert not disagreement(final, final).any()


def test_self_fine_tunes_on_the_target_rows_that_disagree_most(task, monkeypatch):
    chosen, train = [], self_module.train

    def watched(network, split, *arguments, **options):
        chosen.extend(split.rows)
        return train(network, split, *arguments, **options)

    monkeypatch.setattr(self_module, "train", watched)
    early = task.stage1.head.logits(task.validation.x)
    changed = [*task.target.rows[5:12], *task.val.rows[:9]]
    early[changed] *= -1
    task.stage1.early_logits[20] = early
    method("self", rows=7, early=20, steps=2, lr=0.01).fit(task)
    assert sorted(chosen) == changed[:7]


def test_self_keeps_the_rows_and_rate_that_are_best_on_val(task):
    def score(fit):
        return task.worst_group(task.val, fit.predictor.predict(task.val.inputs))

    fits = {
        (rows, lr): method("self", rows=rows, lr=lr, steps=20).fit(task)
        for rows in (20, 100)
        for lr in (1e-4, 1e-3, 1e-2, 1e-1)
    }
    chosen = method("self", steps=20).fit(task)
    assert score(chosen) == max(map(score, fits.values())) > min(map(score, fits.values()))
    same = fits[chosen.details["rows"], chosen.details["lr"]]
    assert np.array_equal(chosen.predictor.weight, same.predictor.weight)


@pytest.mark.parametrize(("momentum", "used"), [(0, 0), (0.5, 0.5), (None, 0.9)])
def test_self_matches_sgd_by_hand(task, momentum, used):
    """On a single row, which every batch repeats."""
    params = {"rows": 1, "lr": 0.1, "steps": 5, "weight_decay": 0, "momentum": momentum}
    fit, start, pool = method("self", **params).fit(task), task.stage1.head, task.target
    row = disagreement(task.stage1.early_logits[50][pool.rows], start.logits(pool.x)).argmax()
    x, head, velocity = np.append(pool.x[row], 1), np.column_stack([start.weight, start.bias]), 0
    for _ in range(5):
        velocity = used * velocity + np.outer(softmax(head @ x) - np.eye(2)[pool.y[row]], x)
        head = head - 0.1 * velocity
    assert fit.predictor.weight == pytest.approx(head[:, :-1], abs=1e-5)


def test_self_draws_classes_equally(task):
    split = replace(task.train, y=(np.arange(200) < 10).astype(int))
    batches = BalancedSteps(100).batches(split, Recipe(batch_size=50), np.random.default_rng(0))
    assert np.shape(batches) == (100, 50)
    assert split.y[batches].mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("name", "params"),
    [("self", {"lr": 0, "rows": 50}), ("afr", {"steps": 0}), ("afr", {"lr": 0, "steps": 2})],
)
def test_without_a_step_the_head_is_erms(task, name, params):
    head = method(name, **params).fit(task).predictor
    assert np.array_equal(head.weight, task.stage1.head.weight)
    assert np.array_equal(head.bias, task.stage1.head.bias)


def test_self_refuses_a_checkpoint_and_an_unsaved_percentage(bench, tmp_path):
    path = feature_file(tmp_path / "f.npz")
    checkpoint = run(bench, path, "erm", "erm.epochs=1")["folder"] / "model.safetensors"
    command = ["run", "--methods", "self", "--datasets", path, "--set"]
    assert "early checkpoints" in bench.refuses(*command, f"stage1.checkpoint={checkpoint}")
    assert "10, 20 or 50" in bench.refuses(*command, "self.early=30")


@given(st.integers(0, 1000), st.sampled_from([0, 0.5, 10, 1e5]))
def test_afr_weights(seed, gamma):
    rng = np.random.default_rng(seed)
    logits, y = 3 * rng.normal(size=(60, 3)), rng.permutation(np.repeat([0, 1, 2], [5, 15, 40]))
    weights, correct = row_weights(logits, y, gamma), softmax(logits, axis=1)[np.arange(60), y]
    assert weights.sum() == pytest.approx(1)
    for label in range(3):
        assert (np.diff(weights[y == label][np.argsort(correct[y == label])]) <= 0).all()
    if gamma == 0:
        assert np.bincount(y, weights) == pytest.approx([1 / 3] * 3)


def test_afr_matches_gradient_descent_by_hand_and_keeps_the_best_step(task):
    fit = method("afr", gamma=2, penalty=0.2, lr=0.3, steps=25).fit(task)
    start = np.column_stack([task.stage1.head.weight, task.stage1.head.bias]).astype(float)
    x, val_x = (np.column_stack([s.x, np.ones(200)]) for s in (task.train, task.validation))
    y, head, heads, clipped = task.train.y, start, [], []
    weights = np.exp(-2 * softmax(x @ start.T, axis=1)[np.arange(200), y]) / np.bincount(y)[y]
    weights /= weights.sum()
    for _ in range(25):
        residuals = (softmax(x @ head.T, axis=1) - np.eye(2)[y]) * weights[:, None]
        gradient = residuals.T @ x + 0.4 * (head - start)
        clipped.append(np.linalg.norm(gradient) > 1)
        head = head - 0.3 * gradient / max(1, np.linalg.norm(gradient))
        heads.append(head)
    best = np.argmax([task.worst_group(task.validation, (val_x @ h.T).argmax(1)) for h in heads])
    assert set(clipped) == {True, False}
    assert fit.best_step == best + 1
    assert fit.weights == pytest.approx(weights)
    torch.testing.assert_close(fit.predictor.weight, heads[best][:, :-1].astype(np.float32))


def test_afr_keeps_the_gamma_that_is_best_on_validation(task):
    rows, short = task.validation, {"lr": 0.3, "steps": 10}
    fits = {gamma: method("afr", gamma=gamma, **short).fit(task) for gamma in (0, 1, 3, 10)}
    scores = {g: task.worst_group(rows, f.predictor.predict(rows.inputs)) for g, f in fits.items()}
    chosen, best = method("afr", **short).fit(task), max(scores, key=scores.get)
    assert len(set(scores.values())) > 1
    assert chosen.details["gamma"] == best
    assert np.array_equal(chosen.predictor.weight, fits[best].predictor.weight)
    assert np.array_equal(chosen.weights, fits[best].weights)
