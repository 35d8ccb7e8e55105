import numpy as np
import torch
from torch import nn

from bench.methods.inferred_groups._twins import Twins, discover
from tests.methods.tasks import network_task, run
from tests.synthetic import feature_arrays, feature_file


def zero_twin(task):
    twin = task.new_network()
    for parameter in twin.classifier.parameters():
        nn.init.zeros_(parameter)
    return twin


def test_nothing_flips_while_the_heads_are_zero(tmp_path):
    task = network_task(tmp_path, "xrm", batch_size=200, epochs=1)
    steering = Twins(task, zero_twin(task), np.arange(200) % 2)
    task.train_network(steering, network=zero_twin(task))
    assert np.array_equal(steering.state["labels"], task.train.y)


def test_swapping_the_twins_swaps_their_weights(tmp_path):
    task, weights = network_task(tmp_path, "xrm"), []
    for sides in (np.arange(200) % 2, 1 - np.arange(200) % 2):
        steering = Twins(task, zero_twin(task), sides)
        first = task.train_network(steering, network=zero_twin(task), phase=None).network
        weights.append(torch.stack([first.classifier.weight, steering.second.classifier.weight]))
        assert not np.array_equal(steering.state["labels"], task.train.y)
    torch.testing.assert_close(weights[0], weights[1].flip(0))
    assert not torch.allclose(*weights[0])


def test_the_twins_miss_the_minority(tmp_path):
    arrays = feature_arrays(rows=600)
    task = network_task(tmp_path, "xrm", arrays, epochs=10)
    found = discover(task, [task.recipe], probe=False)
    minority = np.isin(arrays["train_g"], [1, 2])
    assert found["train"][minority].mean() > 0.5
    assert found["train"][~minority].mean() < 0.1


def test_twins_that_miss_nothing_are_flagged(bench, tmp_path):
    arrays = feature_arrays()
    for split in ("train", "val"):
        arrays[f"{split}_x"][:] = arrays[f"{split}_y"][:, None]
    result = run(bench, feature_file(tmp_path / "f.npz", arrays), "xrm", "stage1.epochs=5")
    assert result["details"]["missed"] == 0
    assert "an inferred group is empty" in result["flags"]
