"""Properties of the methods that change the loss of a batch."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.nn.functional import cross_entropy, one_hot

from bench.methods._mixing import mixed_loss
from bench.methods.given_groups._environments import PenaltyParams, attributes, equal_batches
from bench.methods.given_groups.gla import log_shares
from bench.methods.given_groups.irm import Invariant, IRMParams, slopes
from bench.methods.given_groups.lisa import LISAParams, SelectivePairs, paste_box
from bench.methods.given_groups.vrex import EqualRisks
from bench.methods.inferred_groups.lff import FromFailure
from bench.methods.without_groups.cvar_dro import tail_mean
from tests.methods.tasks import method, model_of, network_task, run
from tests.synthetic import feature_arrays, feature_file

seeds = pytest.mark.parametrize("seed", range(5))


def random_batch(seed, rows=12, n_classes=3):
    rng = np.random.default_rng(seed)
    logits = torch.from_numpy(3 * rng.normal(size=(rows, n_classes))).float()
    return logits, torch.from_numpy(rng.integers(n_classes, size=rows))


def unchanged(batch):
    return batch


@pytest.mark.parametrize("setting", ["cvar-dro.alpha=1", "gla.tau=0"])
def test_a_neutral_setting_gives_erm(bench, tmp_path, setting):
    path, name = feature_file(tmp_path / "f.npz"), setting.split(".")[0]
    erm = run(bench, path, "erm", "erm.epochs=1")
    assert model_of(run(bench, path, name, f"{name}.epochs=1", setting)) == pytest.approx(
        model_of(erm), abs=1e-5
    )


@pytest.mark.parametrize("alpha", [0.01, 1 / 12, 0.3, 0.5, 1])
def test_cvar_is_the_worst_reweighting_within_its_cap(alpha):
    losses = np.random.default_rng(0).exponential(size=12)
    worst = linprog(-losses, A_eq=np.ones((1, 12)), b_eq=[1], bounds=(0, 1 / (12 * alpha)))
    assert tail_mean(torch.from_numpy(losses), alpha).item() == pytest.approx(-worst.fun, rel=1e-6)


def test_glas_shares_add_one_row_to_each_cell():
    shares = np.exp(log_shares(np.array([0, 0, 0, 1, 1]), np.array([0, 0, 0, 0, 1]), 2))
    assert shares == pytest.approx(np.array([[4 / 6, 2 / 6], [1 / 3, 2 / 3]]))


@seeds
def test_lffs_weights_are_shares_and_a_half_where_the_networks_agree(tmp_path, seed):
    task, rng = network_task(tmp_path, "lff"), np.random.default_rng(seed)
    agreeing, differing = (FromFailure(task.new_network(), task.train.y, 0.7) for _ in range(2))
    for _ in range(5):
        rows = rng.choice(len(task.train), 80, replace=False)
        y, losses = (
            torch.tensor(task.train.y[rows]),
            torch.tensor(0.1 + rng.random((2, 80))).float(),
        )
        weights = differing.weights(losses, y, rows)
        assert 0 < weights.min() < 0.4 < 0.6 < weights.max() < 1
        scaled = torch.stack([losses[0], 7 * losses[0]])  # each is divided by its own largest
        assert agreeing.weights(scaled, y, rows).numpy() == pytest.approx(0.5, abs=1e-5)


def test_lff_lowers_q_where_the_hard_rows_are_noise(tmp_path):
    rng, y, arrays, scores = np.random.default_rng(0), np.arange(2000) % 2, {}, {}
    for split in ("train", "val", "test"):
        x = rng.normal(size=(2000, 50)) + 0.15 * y[:, None]  # at best 70% are right
        arrays |= {f"{split}_x": x.astype(np.float32), f"{split}_y": y, f"{split}_g": y}
    recipe = {"optimizer": "adamw", "lr": 0.01, "batch_size": 16, "epochs": 2}
    for q in (0.7, "auto"):
        task = network_task(tmp_path / str(q), "lff", arrays, **recipe)
        scores[q] = task.by_worst_group(method("lff", q=q).fit(task).predictor)
    assert scores[0.7] < 0.55 and scores["auto"] > 0.65


@seeds
def test_a_mixture_has_the_loss_of_its_soft_label(seed):
    (x, y), rng = random_batch(seed), np.random.default_rng(seed)
    partners, shares = rng.permutation(12), rng.random(12)
    own, labels = torch.from_numpy(shares).float()[:, None], one_hot(y, 3)
    expected = cross_entropy(x[partners].lerp(x, own), own * labels + (1 - own) * labels[partners])
    torch.testing.assert_close(mixed_loss(unchanged, x, y, partners, shares), expected)
    whole = mixed_loss(unchanged, x, y, partners, np.ones(12))
    torch.testing.assert_close(whole, cross_entropy(x, y))


@pytest.mark.parametrize("same_class", [0, 1])
def test_lisas_pairs_share_the_class_or_the_attribute_and_not_both(tmp_path, same_class):
    task = network_task(tmp_path, "lisa", feature_arrays(n_classes=3, rows=600))
    attribute = attributes(task)[0]
    steering = SelectivePairs(task, attribute, LISAParams(same_class=same_class))
    for number, rows in enumerate(steering.batches(task.train, task.recipe, task.rng("epoch"))):
        steering.begin_update(number, 100, None)
        others = rows[steering.partners(len(rows))]
        assert set(task.train.y[rows] == task.train.y[others]) == {same_class}
        assert set(attribute[rows] != attribute[others]) == {same_class}


@seeds
def test_cutmix_reports_the_area_that_it_kept(seed):
    rng, ones = np.random.default_rng(seed), torch.ones(2, 3, 17, 30)
    pasted, kept = paste_box(ones, 0 * ones, rng.random(), rng)
    assert kept == pytest.approx(pasted.mean().item())
    assert ones.all()


@seeds
def test_irms_slopes_match_autograd(seed):
    (logits, y), factors = random_batch(seed), torch.ones(12, 1, requires_grad=True)
    cross_entropy(factors * logits, y, reduction="sum").backward()
    torch.testing.assert_close(slopes(logits, y), factors.grad[:, 0])


@pytest.mark.parametrize("steer", [Invariant, EqualRisks])
def test_without_a_penalty_the_environments_present_count_equally(tmp_path, steer):
    task = network_task(tmp_path, "irm")
    steering = steer(task, IRMParams(penalty=0, warmup=0, restart=False, environments="groups"))
    steering.begin_update(0, 10, None)
    groups = task.train.group_ids()
    rows = np.concatenate([np.flatnonzero(groups == g)[:n] for g, n in [(0, 8), (1, 1), (3, 3)]])
    logits, y = random_batch(0, n_classes=2)
    parts = cross_entropy(logits, y, reduction="none").split([8, 1, 3])
    expected = sum(part.mean() for part in parts) / 3
    torch.testing.assert_close(steering.loss(unchanged, logits, y, rows), expected)


def test_the_penalty_rises_once_and_restarts_the_optimiser(tmp_path):
    task, seen = network_task(tmp_path, "vrex", batch_size=40, epochs=2), []

    class Watched(EqualRisks):
        def begin_update(self, number, total, optimizer):
            super().begin_update(number, total, optimizer)
            seen.append((number, total, self.weight, bool(optimizer.state)))

    task.train_network(Watched(task, PenaltyParams(penalty=7, warmup=0.3)))
    assert seen == [(n, 10, 1 if n < 3 else 7, n not in (0, 3)) for n in range(10)]


@seeds
def test_equal_batches_use_every_row_of_an_id_before_they_repeat_one(seed):
    rng = np.random.default_rng(seed)
    ids = rng.permutation(np.repeat([0, 2, 5], rng.integers(1, 40, 3)))
    batches = np.array(equal_batches(ids, 13, rng))
    assert (ids[batches] == np.repeat([0, 2, 5], 4)).all()
    uses = np.bincount(batches.ravel(), minlength=len(ids))
    assert all(np.ptp(uses[ids == value]) <= 1 for value in (0, 2, 5))


@pytest.mark.parametrize(
    ("ids", "flag"),
    [
        (lambda y, g: np.where(y == 0, 0, g), "attributes are a guess"),
        (lambda y, g: y, "one attribute"),
    ],
)
def test_groups_that_show_no_attribute_are_flagged(bench, tmp_path, ids, flag):
    arrays = feature_arrays()
    for split in ("train", "val", "test"):
        groups = ids(arrays[f"{split}_y"], arrays[f"{split}_g"])
        arrays[f"{split}_g"] = np.unique(groups, return_inverse=True)[1]
    result = run(bench, feature_file(tmp_path / "f.npz", arrays), "gla", "gla.epochs=1")
    assert [each for each in result["flags"] if flag in each]
