"""ERM, and the methods that choose or repeat training rows."""

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from bench.methods._group_training import BalancedGroups, DROParams, WorstGroups
from bench.methods.inferred_groups.jtt import Repeated
from bench.training import stage1
from bench.training.derivatives import flat_parameters
from bench.training.steering import Steering
from tests.methods.tasks import method, model_of, network_task, run
from tests.synthetic import feature_arrays, feature_file

GROUPS = np.repeat([0, 1, 2, 5], [100, 4, 25, 71])


def dro_loss(steering, logits, rows):
    return steering.loss(lambda batch: batch, logits, torch.zeros(len(rows), dtype=int), rows)


def random_logits(rows, seed=0):
    logits = np.random.default_rng(seed).normal(size=(len(rows), 2))
    return torch.tensor(logits, dtype=torch.float32, requires_grad=True)


def q_of(steering):
    return steering.state["log_q"].exp().numpy()


def test_erm_keeps_the_epoch_with_the_best_mean_accuracy(bench, tmp_path):
    path = feature_file(tmp_path / "f.npz")
    result = run(bench, path, "erm", "erm.epochs=8", "erm.lr=0.3")
    scores = np.load(result["folder"] / "history.npz")["val_score"]
    assert result["best_step"] == scores.argmax() + 1 < 8
    assert result["val"]["plain_mean"] == scores.max()
    last = run(bench, path, "erm", "erm.epochs=8", "erm.lr=0.3", "erm.select=last")
    assert last["val"]["plain_mean"] == scores[-1]


@pytest.mark.parametrize(
    "settings",
    [
        ["maple.steps=2", "maple.coreset=1", "maple.weight_lr=0", "maple.keep_lr=0"],
        ["gsr-f-hf.steps=2", "gsr-f-hf.weight_lr=0"],
        ["jtt.upweight=1"],
    ],
)
def test_uniform_weights_give_erm(bench, tmp_path, settings):
    path, name = feature_file(tmp_path / "f.npz"), settings[0].split(".")[0]
    epochs = 1 if name == "jtt" else 3  # JTT would choose among the epochs
    weighted = run(bench, path, name, f"{name}.epochs={epochs}", *settings)
    erm = run(bench, path, "erm", f"erm.epochs={epochs}", "erm.select=last")
    assert np.array_equal(model_of(weighted), model_of(erm))


def test_group_dro_follows_the_update_rule_and_holds_q_constant():
    steering = WorstGroups(GROUPS, DROParams(eta=0.3, adjustment=2), "cpu")
    q, sizes = np.full(4, 0.25), np.array([100, 4, 25, 71])
    for seed, rows in enumerate(np.array([[0, 1, 100, 110, 150], [2, 3, 4, 111, 112]])):
        logits = random_logits(rows, seed)
        losses = -logits.log_softmax(1)[:, 0]
        members = [torch.from_numpy(GROUPS[rows] == group) for group in (0, 1, 2, 5)]
        means = torch.stack([losses[m].mean() if m.any() else torch.zeros(()) for m in members])
        q = q * np.exp(0.3 * (means.detach().numpy() + 2 / np.sqrt(sizes)))
        q /= q.sum()
        expected, loss = means @ torch.from_numpy(q).float(), dro_loss(steering, logits, rows)
        assert q_of(steering) == pytest.approx(q, rel=1e-5)
        torch.testing.assert_close(loss, expected)
        torch.testing.assert_close(*(torch.autograd.grad(v, logits)[0] for v in (loss, expected)))


def test_group_dro_without_steps_on_q_is_group_balanced_erm():
    rows = np.array([0, 1, 100, 101, 104, 105, 130, 131])
    logits = random_logits(rows)
    loss = dro_loss(WorstGroups(GROUPS, DROParams(eta=0), "cpu"), logits, rows)
    torch.testing.assert_close(loss, cross_entropy(logits, torch.zeros(8, dtype=int)))


def test_at_equal_losses_the_smallest_group_gains_most():
    steering = WorstGroups(GROUPS, DROParams(adjustment=3), "cpu")
    dro_loss(steering, torch.zeros(4, 2), np.array([0, 100, 104, 130]))
    assert np.argsort(-q_of(steering)).tolist() == [1, 2, 3, 0]


def test_huge_losses_leave_q_finite():
    steering = WorstGroups(GROUPS, DROParams(eta=1), "cpu")
    assert dro_loss(steering, torch.tensor([[-1e4, 0]]), np.array([0])).isfinite()
    assert q_of(steering).tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    "steering", [BalancedGroups(GROUPS), WorstGroups(GROUPS, DROParams(), "cpu")]
)
def test_groups_are_drawn_equally_often(steering):
    rng = np.random.default_rng(0)
    epochs = np.array([steering.rows(GROUPS, None, rng) for _ in range(100)])
    assert epochs.shape == (100, len(GROUPS))
    counts = np.unique(GROUPS[epochs], return_counts=True)[1]
    assert counts / counts.sum() == pytest.approx([0.25] * 4, abs=0.01)


def test_subg_trains_on_one_balanced_subset_for_as_many_updates(tmp_path, monkeypatch):
    task, seen, loss = network_task(tmp_path, "subg"), [], Steering.loss

    def watched(self, network, batch, y, rows):
        seen.extend(batch[:, 0].tolist())
        return loss(self, network, batch, y, rows)

    monkeypatch.setattr(Steering, "loss", watched)
    method("subg").fit(task)
    groups = task.train.group_ids()
    used, smallest = np.isin(task.train.x[:, 0], seen), np.bincount(groups).min()
    assert np.bincount(groups[used]).tolist() == [smallest] * 4
    assert len(seen) == pytest.approx(3 * 200, abs=2 * int(smallest))


def test_jtt_repeats_each_error_and_shows_the_rest_once():
    wrong = np.arange(50) % 7 == 0
    rows = Repeated(wrong, 6).rows(None, None, np.random.default_rng(0))
    assert len(rows) == 50 + 5 * wrong.sum()
    assert np.array_equal(np.bincount(rows), np.where(wrong, 6, 1))


def test_jtt_finds_the_first_networks_errors_and_then_starts_afresh(bench, tmp_path):
    arrays = feature_arrays()
    # With the training rows as its test rows, ERM's predictions show the error set.
    arrays |= {f"test_{part}": arrays[f"train_{part}"] for part in "xyg"}
    path = feature_file(tmp_path / "f.npz", arrays)
    first = run(bench, path, "erm", "erm.epochs=2", "erm.schedule=constant", "erm.select=last")
    frozen = ["jtt.first_epochs=2", "jtt.first_lr=0.01", "jtt.lr=0", "jtt.epochs=1"]
    jtt = run(bench, path, "jtt", *frozen, "jtt.upweight=none")
    errors = (first["predictions"] != arrays["train_y"]).sum()
    assert jtt["details"] == {"errors": errors, "upweight": round((200 - errors) / errors)}
    untrained = run(bench, path, "erm", "erm.lr=0", "erm.epochs=1")
    assert np.array_equal(model_of(jtt), model_of(untrained))


@pytest.mark.parametrize("name", ["jtt", "cnc"])
def test_a_perfect_first_network_is_flagged(bench, tmp_path, name):
    arrays = feature_arrays()
    arrays["train_x"] = arrays["train_x"] + 50 * arrays["train_y"][:, None]
    path = feature_file(tmp_path / "f.npz", arrays)
    result = run(bench, path, name, f"{name}.first_epochs=30", f"{name}.epochs=1")
    assert result["details"]["errors"] == 0
    assert "empty" in result["flags"][0]
    if name == "jtt":
        assert np.array_equal(model_of(result), model_of(run(bench, path, "erm", "erm.epochs=1")))


def test_jtt_takes_the_copies_whose_short_run_is_best_on_validation(bench, tmp_path):
    path, fixed = feature_file(tmp_path / "f.npz"), ["jtt.first_epochs=10", "jtt.lr=0.05"]
    chosen = run(bench, path, "jtt", *fixed, "jtt.epochs=10")
    balancing = round(200 / chosen["details"]["errors"] - 1)
    values = {1, round(balancing**0.5), balancing, 2 * balancing}
    pilots = {
        n: run(bench, path, "jtt", *fixed, "jtt.epochs=2", f"jtt.upweight={n}") for n in values
    }
    best = max(values, key=lambda n: (pilots[n]["val"]["worst_group"], n))
    assert len({pilot["val"]["worst_group"] for pilot in pilots.values()}) > 1
    assert chosen["details"]["upweight"] == best
    given = run(bench, path, "jtt", *fixed, "jtt.epochs=10", f"jtt.upweight={best}")
    assert np.array_equal(model_of(chosen), model_of(given))


@pytest.mark.parametrize("name", ["jtt", "cnc", "ssa"])
def test_a_first_network_that_diverges_is_flagged(bench, tmp_path, name):
    settings = [f"{name}.{each}" for each in ("first_lr=1e30", "first_weight_decay=1", "epochs=1")]
    result = run(bench, feature_file(tmp_path / "f.npz"), name, *settings)
    assert result["flags"][0].startswith(("the first network div", "an attribute predictor div"))
    assert np.isfinite(model_of(result)).all()


def test_a_first_network_is_trained_once_for_all_that_share_its_recipe(
    bench, tmp_path, monkeypatch
):
    trainings, train = [], stage1.train

    def counted(network, *arguments):
        trainings.append(flat_parameters(network))
        return train(network, *arguments)

    monkeypatch.setattr(stage1, "train", counted)
    common = ["--datasets", feature_file(tmp_path / "f.npz"), "--set=stage1.model=mlp"]
    for name, setting in [("jtt", "upweight=2"), ("jtt", "upweight=3"), ("cnc", "contrast=0.5")]:
        bench(
            "run", "--methods", name, *common, f"--set={name}.{setting}", f"--set={name}.epochs=1"
        )
    assert (len(trainings), len(bench.results())) == (1, 3)
