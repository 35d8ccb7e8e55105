from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bench.data import Split
from bench.inputs import ArrayInputs
from bench.methods.inferred_groups._attribute_predictor import (
    Attributes,
    PseudoLabelling,
    balancing_thresholds,
)
from bench.methods.inferred_groups.ssa import SSAPredictor
from bench.training.task import NetworkTask
from tests.methods.tasks import method, model_of, network_task, run
from tests.synthetic import feature_arrays, feature_file


def labelled(y, groups):
    return Split(ArrayInputs(np.zeros((len(y), 1))), np.array(y), None, np.array(groups))


@pytest.mark.parametrize("ids", [[0, 1, 2, 3, 4, 5], [0, 2, 4, 1, 3, 5], [7, 8, 9, 7, 8, 9]])
def test_attributes_match_across_classes_however_groups_are_numbered(ids):
    split = labelled([0, 0, 0, 1, 1, 1], ids)
    assert Attributes(split, 2).of(split).tolist() == [0, 1, 2, 0, 1, 2]


def test_groups_that_cannot_be_matched_stay_within_their_class():
    split = labelled([0, 0, 1], [0, 1, 3])
    attributes = Attributes(split, 3)
    assert attributes.of(split).tolist() == [0, 1, 2]
    allowed = attributes.restrict(torch.zeros(3, 3), torch.arange(3)).isfinite()
    assert allowed.int().tolist() == [[1, 1, 0], [0, 0, 1], [1, 1, 1]]


@given(st.integers(0, 1000))
def test_thresholds_fill_each_group_up_to_the_smallest_ones_size(seed):
    rng = np.random.default_rng(seed)
    sizes, groups = rng.integers(1, 30, 4), rng.choice(4, 200, p=[0.6, 0.05, 0.05, 0.3])
    confidence = rng.uniform(0.5, 1, 200)
    thresholds = balancing_thresholds(sizes, groups, confidence, 0.8)
    taken = np.bincount(groups[confidence > thresholds[groups]], minlength=4)
    assert thresholds[sizes.argmin()] == 0.8
    cap = (sizes + taken)[sizes.argmin()]
    assert taken.tolist() == np.clip(cap - sizes, 0, np.bincount(groups, minlength=4)).tolist()


def test_only_confident_rows_add_to_the_supervised_loss(tmp_path):
    task = network_task(tmp_path, "ssa")
    steering = PseudoLabelling(task, task.train, Attributes(task.validation, 2), 1, 0.95)
    network, x, y = task.new_network(), *map(torch.from_numpy, (task.train.x, task.train.y))
    network.classifier.weight.data[0, 2] = 1  # a new linear model is sure of nothing

    def loss(thresholds):
        steering.state["thresholds"] = torch.tensor(thresholds)
        with torch.random.fork_rng(devices=[]):
            return steering.loss(network, x, y, None).item()

    confidence, guess = network(x).detach().softmax(1).max(1)
    passing = (y == 1) & (guess == 0) & (confidence > 0.6)
    assert passing.any()
    expected = -confidence[passing].log().sum().item() / 200
    assert loss([1, 1, 0.6, 1]) - loss([1.0] * 4) == pytest.approx(expected, rel=1e-4)


def test_every_row_is_labelled_once_by_a_predictor_that_never_saw_it(tmp_path, monkeypatch):
    task, trained_on, train = network_task(tmp_path, "ssa"), [], NetworkTask.train_network

    def watched(self, *arguments, split, **options):
        trained_on.append(split.rows)
        return train(self, *arguments, split=split, **options)

    # Each predictor answers with its own number.
    monkeypatch.setattr(NetworkTask, "train_network", watched)
    monkeypatch.setattr(PseudoLabelling, "end_round", lambda *_: 0)
    monkeypatch.setattr(Attributes, "predict", lambda *_: (len(trained_on), None))
    found = SSAPredictor(SSAPredictor.Params(first_steps=1)).infer(task).attributes
    assert np.bincount(found).tolist() == [0, 67, 67, 66]
    for number, rows in enumerate(trained_on, start=1):
        assert np.array_equal(rows, np.flatnonzero(found != number))


def test_a_perfect_predictor_gives_group_dro(bench, tmp_path):
    arrays = feature_arrays()
    for split in ("train", "val", "test"):
        arrays[f"{split}_x"][:, 3:] += 30 * (arrays[f"{split}_g"] % 2)[:, None]
    path = feature_file(tmp_path / "f.npz", arrays)
    ssa = run(bench, path, "ssa", "ssa.epochs=1", "ssa.first_steps=100", "ssa.first_lr=0.1")
    assert ssa["details"]["attribute_accuracy"] == [1, 1, 1]
    dro = run(bench, path, "group-dro", "group-dro.epochs=1")
    assert np.array_equal(model_of(ssa), model_of(dro))


def test_runs_that_differ_only_in_the_last_phase_share_their_attributes(tmp_path, monkeypatch):
    task, calls, infer = network_task(tmp_path, "ssa"), [], SSAPredictor.infer_attributes
    monkeypatch.setattr(
        SSAPredictor, "infer_attributes", lambda *given: calls.append(1) or infer(*given)
    )
    counts = []
    for number, params in enumerate([{}, {"eta": 0.1}, {"confidence": 0.5}]):
        method("ssa", first_steps=2, **params).fit(replace(task, _scratch=tmp_path / str(number)))
        counts.append(len(calls))
    assert counts == [1, 1, 2]
