import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import cosine_similarity, cross_entropy

from bench.methods.inferred_groups.cnc import CnCParams, Contrast, contrastive_loss
from bench.support.arrays import stream
from bench.training.derivatives import flat_parameters
from tests.methods.tasks import method, network_task, run
from tests.synthetic import feature_file


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("size", [3, 40])
def test_the_sets_obey_their_conditions(n_classes, size):
    rng = np.random.default_rng(0)
    y = rng.integers(n_classes, size=300)
    predicted = np.where(rng.random(300) < 0.7, y, rng.integers(n_classes, size=300))
    steering = Contrast(y, predicted, CnCParams(set_size=size, anchor_share=0.5))
    batches = steering.batches(None, None, rng)
    assert not steering.lacking
    assert len(batches) == n_classes * math.ceil(np.bincount(y[y == predicted]).min() / 2)
    assert len({batch[0] for batch in batches}) == len(batches)
    for position, batch in enumerate(batches):
        label, (anchors, positives, negatives, rivals) = position % n_classes, np.split(batch, 4)
        assert ((y[anchors] == label) & (predicted[anchors] == label)).all()
        assert ((y[positives] == label) & (predicted[positives] != label)).all()
        assert ((y[negatives] != label) & (predicted[negatives] == label)).all()
        assert {*y[rivals], *predicted[rivals]} == {predicted[positives[0]]}
        if size == 3:
            assert len(set(batch)) == 12


def test_empty_pools_are_filled_by_class():
    y = np.arange(30) % 3
    steering = Contrast(y, np.zeros_like(y), CnCParams(set_size=4, anchor_share=1))
    assert steering.lacking
    for batch in steering.batches(None, None, np.random.default_rng(0)):
        assert (y[batch] == y[batch[0]]).tolist() == [True] * 8 + [False] * 8


def test_identical_embeddings_cost_log_2m():
    same = torch.ones(5, 3)
    assert contrastive_loss(same[0], same, same, 0.1).item() == pytest.approx(math.log(10))


def test_the_loss_is_two_sided_and_mixed_with_cross_entropy(tmp_path):
    task = network_task(tmp_path, "cnc", model="mlp")
    network, x, y = task.new_network(), task.train.x[:8], torch.from_numpy(task.train.y[:8])
    steering = Contrast(task.train.y, task.train.y, CnCParams(set_size=2, temperature=0.5))
    features = network.featurizer(torch.from_numpy(x))

    def side(row, positives, negatives):
        e = (cosine_similarity(features[row], features, dim=-1) / 0.5).exp()
        return -(e[positives] / e[positives + negatives].sum()).log().mean()

    expected = 0.75 * (side(0, [2, 3], [4, 5]) + side(2, [0, 1], [6, 7]))
    expected += 0.25 * cross_entropy(network.classifier(features), y)
    torch.testing.assert_close(steering.loss(network, torch.from_numpy(x), y, None), expected)


@pytest.mark.parametrize("clip", [None, 0.3])
def test_a_summed_head_gradient_is_cleared_only_between_epochs(tmp_path, clip):
    task = network_task(tmp_path, "cnc", model="mlp", epochs=2, clip=clip)
    task = replace(task, _first_stage=task.new_network, _worst_group=lambda *_: next(rising))
    rising = iter(range(9))
    cnc = method("cnc", head_gradient="summed", set_size=2, anchors_per_update=3, anchor_share=0.5)
    trained, network = cnc.fit(task).predictor, task.new_network()

    steering = Contrast(task.train.y, network.predict(task.train.inputs), cnc.params)
    parts = network.featurizer, network.classifier
    encoder, head = (torch.optim.SGD(p.parameters(), 0.05, 0.9, weight_decay=1e-4) for p in parts)
    x, y = torch.from_numpy(task.train.x), torch.from_numpy(task.train.y)
    for epoch in range(2):
        head.zero_grad()
        batches = steering.batches(None, None, stream(1, "batches", epoch))
        assert len(batches) > 6
        for start in range(0, len(batches), 3):
            encoder.zero_grad()
            losses = [steering.loss(network, x[r], y[r], r) for r in batches[start : start + 3]]
            torch.stack(losses).mean().backward()
            for part in parts if clip else ():
                torch.nn.utils.clip_grad_norm_(part.parameters(), clip)
            encoder.step()
            head.step()
    torch.testing.assert_close(*map(flat_parameters, (trained, network)), atol=1e-4, rtol=1e-3)


def test_on_features_it_gets_a_hidden_layer(bench, tmp_path):
    result = run(bench, feature_file(tmp_path / "f.npz"), "cnc", "cnc.epochs=1")
    assert result["stage1"]["model"] == "mlp"
