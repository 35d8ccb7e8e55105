"""Our methods, on the batches and random draws of other people's code, must reach its numbers.

Each file in authors/ names the repository, commit and functions that made it from `input.json`,
on the CPU in float32. The files hold numbers only. The network is 6 → 4 → tanh → classes, with
its parameters in one vector.
"""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from bench.inputs import ArrayInputs
from bench.support.arrays import stream
from bench.training.network import Network
from bench.training.steering import Steering
from bench.training.task import NetworkTask
from tests.methods.tasks import method, network_task

WIDTH, HIDDEN = 6, 4


def load(name):
    path = Path(__file__).with_name("authors") / f"{name}.json"
    return SimpleNamespace(**json.loads(path.read_text()))


INPUT = load("input")


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-5)


def weights_of(network):
    return parameters_to_vector(network.parameters()).detach().numpy()


class Encoder(nn.Linear):
    def forward(self, batch):
        x = batch["x"] if isinstance(batch, dict) else batch
        return super().forward(x.reshape(len(x), WIDTH, -1).mean(2)).tanh()


class LikeText(ArrayInputs):
    def batch(self, rows, recipe, augment):
        return {"x": super().batch(rows, recipe, augment)}


def as_images(x):
    return ArrayInputs(np.tile(x[:, None, :, None], 5))


def giving(*values, asked=None):
    """Stands in for a generator's method: returns the values in turn."""
    left = iter(values)

    def draw(*arguments):
        assert asked is None or arguments[: len(asked)] == asked
        return np.array(next(left))[()]

    return draw


@dataclass(frozen=True, eq=False)
class Replay(NetworkTask):
    """Runs each training as one epoch of recorded batches, and keeps what happened."""

    batches: list  # for each training, in turn
    draws: dict  # a generator's stand-in for each purpose
    trainings: list = field(default_factory=list)

    def rng(self, *purpose):
        return self.draws[purpose]

    def new_network(self, recipe=None, n_outputs=None, *, variant=0):
        network = Network(Encoder(WIDTH, HIDDEN), HIDDEN, self.n_classes, recipe or self.recipe)
        vector_to_parameters(torch.tensor(INPUT.starts[variant]), network.parameters())
        return network

    def first_stage(self, recipe):
        return self.new_network(variant=1)

    def train_network(self, steering=None, select=None, *, split=None, **options):
        steering, split = steering or Steering(), split or self.train
        recorded, loss = self.batches[len(self.trainings)], steering.loss
        kept = SimpleNamespace(steering=steering, split=split, own=steering.batches, losses=[])
        self.trainings.append(kept)

        def kept_loss(*arguments):
            kept.losses.append((value := loss(*arguments)).item())
            return value

        steering.loss = kept_loss
        steering.batches = lambda *_: [np.searchsorted(split.rows, rows) for rows in recorded]
        kept.trained = super().train_network(steering, select, split=split, **options)
        return kept.trained

    def own_batches(self, batch_size, epoch=0):
        """What the method's sampler would have drawn."""
        last, recipe = self.trainings[-1], self.recipe.updated(batch_size=batch_size)
        return last.own(last.split, recipe, stream(0, epoch))


def task_for(folder, name, batches, draws, n_classes=3, **recipe):
    arrays = {}
    for split, source in [("train", "train"), ("val", "val"), ("test", "val")]:
        x, y, g = (np.array(getattr(INPUT, f"{source}_{part}")) for part in "xyg")
        parts = {"x": x.astype(np.float32), "y": y, "g": g}
        arrays |= {f"{split}_{part}": values[y < n_classes] for part, values in parts.items()}
    task = network_task(folder, name, arrays, model="mlp", epochs=1, **recipe)
    return Replay(**vars(task), batches=batches, draws=draws)


def replay(folder, name, theirs, draws=None, inputs=ArrayInputs, n_classes=3, **params):
    """Fits the method as they did, and requires their losses and their final weights."""
    recipe = {key: vars(theirs)[key] for key in ("lr", "weight_decay")}
    recipe["optimizer"] = getattr(theirs, "optimizer", "sgd")
    batches = [vars(theirs)[key] for key in ("twin_batches", "batches") if key in vars(theirs)]
    task = task_for(folder, name, batches, draws or {}, n_classes, **recipe)
    task = replace(task, train=replace(task.train, inputs=inputs(task.train.x)))
    fit = method(name, **params).fit(task)
    if hasattr(theirs, "losses"):
        assert_close(task.trainings[-1].losses, theirs.losses)
    assert_close(weights_of(fit.predictor), theirs.weights)
    return task


def assert_same_chances(task, chances):
    rows = np.concatenate([task.own_batches(len(chances), epoch) for epoch in range(2000)])
    np.testing.assert_allclose(np.bincount(rows.ravel()) / rows.size, chances, atol=0.002)


def assert_same_layout(task, labels, theirs):
    for rows in task.own_batches(len(theirs.batches[0])):
        assert labels[rows].tolist() == labels[theirs.batches[0]].tolist()


@pytest.mark.parametrize("case", ["cvar-dro", "cvar-dro-under-one-row"])
def test_cvar_dro(tmp_path, case):
    theirs = load(case)
    replay(tmp_path, "cvar-dro", theirs, alpha=theirs.alpha)


def test_gla(tmp_path):
    theirs = load("gla")
    replay(tmp_path, "gla", theirs, tau=theirs.tau)


def test_crt(tmp_path):
    theirs = load("crt")
    assert_same_chances(replay(tmp_path, "crt", theirs), theirs.chances)


def test_rwy(tmp_path):
    theirs = load("rwy")
    task = replay(tmp_path, "rwy", theirs)
    assert_same_chances(task, theirs.chances)
    assert sum(map(len, task.own_batches(12))) == theirs.rows_per_epoch


def test_suby(tmp_path):
    theirs = load("suby")
    theirs_first = ~np.isin(range(len(INPUT.train_y)), theirs.subset)
    draws = {("subset",): SimpleNamespace(random=giving(theirs_first))}
    task = replay(tmp_path, "suby", theirs, draws, epochs=1)
    assert task.trainings[0].split.rows.tolist() == theirs.subset


def test_lff(tmp_path):
    theirs = load("lff")
    task = replay(tmp_path, "lff", theirs, q=theirs.q)
    assert_close(weights_of(task.trainings[0].steering.biased), theirs.biased_weights)


def rising_penalty(theirs):
    return {"penalty": theirs.penalty, "warmup": theirs.warmup_updates / len(theirs.batches)}


def test_irm_as_in_subpopbench(tmp_path):
    """One batch has a single row of an environment, and another has none."""
    theirs = load("irm")
    replay(tmp_path, "irm", theirs, **rising_penalty(theirs), restart=False, equal_batches=False)


@pytest.mark.parametrize(
    ("name", "case", "n_environments"), [("irm", "irm-adam", 2), ("vrex", "vrex", 6)]
)
def test_penalties_as_in_domainbed(tmp_path, name, case, n_environments):
    theirs = load(case)
    task = replay(tmp_path, name, theirs, **rising_penalty(theirs))
    assert_same_layout(task, task.train.group_ids() % n_environments, theirs)


def for_each_update(purpose, generators):
    return {(purpose, number): SimpleNamespace(**each) for number, each in enumerate(generators)}


@pytest.mark.parametrize(("case", "inputs"), [("mixup", ArrayInputs), ("mixup-text", LikeText)])
def test_mixup(tmp_path, case, inputs):
    theirs = load(case)
    draws = [
        {"beta": giving(share, asked=(theirs.alpha,) * 2), "permutation": giving(partners)}
        for share, partners in zip(theirs.shares, theirs.partners, strict=True)
    ]
    replay(tmp_path, "mixup", theirs, for_each_update("mixing", draws), inputs, alpha=theirs.alpha)


@pytest.mark.parametrize(
    ("case", "mix", "inputs"),
    [("lisa", "mixup", ArrayInputs), ("lisa-cutmix", "cutmix", as_images)],
)
def test_lisa(tmp_path, case, mix, inputs):
    """They mix a pair once and we from both sides, so the partner gets the rest of the share.

    They draw a box for each pair of groups and we one for all, so both pairs were given the same.
    """
    theirs = load(case)
    draws = [
        {
            "random": giving(0.0 if within_class else 0.99, np.zeros((4, 4))),
            "beta": giving(theirs.shares[number], asked=(theirs.alpha,) * 2),
            "integers": giving(*theirs.centres[number] if mix == "cutmix" else ()),
        }
        for number, within_class in enumerate(theirs.within_class)
    ]
    params = {"alpha": theirs.alpha, "mix": mix, "short_epochs": True}
    task = replay(tmp_path, "lisa", theirs, for_each_update("mixing", draws), inputs, 2, **params)
    assert_same_layout(task, task.train.group_ids(), theirs)
    assert len(task.own_batches(8)) == theirs.updates_per_epoch


def test_xrm(tmp_path):
    theirs = load("xrm")
    flips = [
        {"random": giving(np.array(uniforms)[np.argsort(rows)])}
        for uniforms, rows in zip(theirs.uniforms, theirs.twin_batches, strict=True)
    ]
    draws = for_each_update("flips", flips)
    draws["twins",] = SimpleNamespace(integers=lambda *_, size: 1 - np.array(theirs.first_twin))
    params = {"twin_lr": theirs.lr, "eta": theirs.eta, "balanced": False}
    task = replay(tmp_path, "xrm", theirs, draws, **params)

    first = task.trainings[0]
    twins = first.trained.network, first.steering.second
    assert_close([weights_of(twin) for twin in twins], theirs.twin_weights)
    assert first.steering.state["labels"].tolist() == theirs.labels != INPUT.train_y
    found = task.cached(*method("xrm", **params).first_phase(task.recipe))
    assert found["train"].tolist() == theirs.train_environments
    assert found["validation"].tolist() == theirs.val_environments


def test_dpe(tmp_path):
    """Three members, whose best epochs are the last of equals, the last, and an earlier one."""
    theirs, draws = load("dpe"), {}
    for number, (start, batches) in enumerate(zip(theirs.starts, theirs.batches, strict=True)):
        subset = np.unique(batches)
        used = np.searchsorted(subset, batches).reshape(theirs.epochs, -1)
        orders = [[*rows, *np.setdiff1d(range(len(subset)), rows)] for rows in used]
        draws["member", number] = SimpleNamespace(
            random=giving(~np.isin(range(len(INPUT.val_y)), subset)),
            normal=giving(start, asked=(0, 0.01)),
            permutation=giving(*orders, asked=(len(subset),)),
        )
    task = task_for(tmp_path, "dpe", [], draws)
    params = {key: vars(theirs)[key] for key in ("sharpness", "epochs", "batch_size")}
    dpe = method("dpe", members=3, diversity=theirs.gamma / (WIDTH - 1), **params)
    (head,) = dpe.ensembles(task, task.validation, [float(theirs.lr)], [False]).values()

    lengths = np.linalg.norm(theirs.prototypes, axis=2, keepdims=True)
    assert_close(head.prototypes, theirs.prototypes / lengths)
    assert_close(head.scales, theirs.scales)
    assert_close(head.probabilities(task.train.inputs), theirs.train_probabilities)
