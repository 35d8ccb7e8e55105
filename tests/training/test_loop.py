import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from bench.data import Split
from bench.data.text import TextInputs
from bench.inputs import ArrayInputs
from bench.recipe import Recipe
from bench.support import interrupt
from bench.training.devices import repeatable
from bench.training.loop import train
from bench.training.models.build import build_network
from bench.training.steering import Steering
from tests.synthetic import feature_arrays
from tests.tiny_models import WORDS, tiny_bert

ARRAYS = feature_arrays(rows=40)
SPLIT = Split(ArrayInputs(ARRAYS["train_x"]), ARRAYS["train_y"])


def trained(recipe, split=SPLIT, device="cpu", **options):
    network = build_network(recipe, split.inputs, 2, seed=1).to(device)
    return network, train(network, split, recipe, seed=1, **options)


def weights(network):
    return torch.nn.utils.parameters_to_vector(network.parameters()).detach()


class StopAfter(Steering):
    def __init__(self, updates, stop=interrupt.request):
        super().__init__()
        self.left, self.stop = updates, stop
        self.state["updates"] = torch.zeros(())

    def after_update(self, network, fraction_done):
        self.state["updates"] += 1
        self.left -= 1
        if self.left == 0:
            self.stop()


@pytest.mark.parametrize("schedule", ["constant", "linear", "cosine"])
def test_the_loop_matches_plain_torch(schedule):
    recipe = Recipe(model="mlp", lr=0.1, batch_size=40, epochs=6, schedule=schedule, clip=0.5)
    plain = build_network(recipe, SPLIT.inputs, 2, seed=1)
    optimizer = torch.optim.SGD(plain.parameters(), 0.1, momentum=0.9, weight_decay=1e-4)
    schedulers = torch.optim.lr_scheduler
    scheduler = {
        "constant": lambda: schedulers.ConstantLR(optimizer, 1),
        "linear": lambda: schedulers.LinearLR(optimizer, 1, 0, 6),
        "cosine": lambda: schedulers.CosineAnnealingLR(optimizer, 6),
    }[schedule]()
    for _ in range(6):
        optimizer.zero_grad()
        cross_entropy(plain(torch.from_numpy(SPLIT.x)), torch.from_numpy(SPLIT.y)).backward()
        torch.nn.utils.clip_grad_norm_(plain.parameters(), 0.5)
        optimizer.step()
        scheduler.step()
    torch.testing.assert_close(weights(trained(recipe)[0]), weights(plain))


def test_it_ends_on_the_earliest_best_epoch():
    recipe, scores = Recipe(model="linear", lr=0.1, epochs=4), iter([0.1, 0.7, 0.7, 0.2])
    network, log = trained(recipe, select=lambda _: next(scores))
    assert log.best_epoch == 2
    assert torch.equal(weights(network), weights(trained(recipe.updated(epochs=2))[0]))


@pytest.mark.parametrize("updates", [1, 5, 7, 15])
@pytest.mark.parametrize("optimizer", ["sgd", "adamw"])
def test_an_interrupted_run_resumes_bit_for_bit(tmp_path, optimizer, updates):
    recipe = Recipe(model="mlp", optimizer=optimizer, batch_size=8, epochs=3, schedule="cosine")

    def select(network):
        return -float(np.abs(network.logits(SPLIT.inputs)).mean())

    options = {"select": select, "resume_file": tmp_path / "resume"}
    with pytest.raises(interrupt.Interrupted):
        trained(recipe, steering=StopAfter(updates), **options)
    steering = StopAfter(100)
    network, log = trained(recipe, steering=steering, **options)
    assert (steering.state["updates"], 100 - steering.left) == (15, 15 - updates)
    undisturbed, expected_log = trained(recipe, select=select)
    assert torch.equal(weights(network), weights(undisturbed))
    assert log == expected_log


def test_dropout_resumes_from_a_periodic_checkpoint_after_a_crash(tmp_path):
    texts = [" ".join(np.random.default_rng(row).choice(WORDS.split(), 4)) for row in range(40)]
    split = Split(TextInputs(texts), SPLIT.y)
    model = str(tiny_bert(tmp_path / "bert"))
    recipe = Recipe(model=model, lr=0.1, batch_size=8, epochs=2, checkpoint_seconds=0)
    options = {"split": split, "resume_file": tmp_path / "resume"}
    with pytest.raises(ZeroDivisionError):
        trained(recipe, steering=StopAfter(7, stop=lambda: 1 / 0), **options)
    steering = StopAfter(100)
    network, _ = trained(recipe, steering=steering, **options)
    assert 100 - steering.left == 4
    assert torch.equal(weights(network), weights(trained(recipe, split)[0]))


def test_a_damaged_checkpoint_restarts_training(tmp_path, capsys):
    recipe, path = Recipe(model="mlp", epochs=2), tmp_path / "resume"
    expected, _ = trained(recipe, resume_file=path)
    content = bytearray(path.read_bytes())
    content[-6000] ^= 0xFF
    path.write_bytes(content)
    assert torch.equal(weights(trained(recipe, resume_file=path)[0]), weights(expected))
    assert "damaged" in capsys.readouterr().err


def test_divergence_is_reported():
    assert trained(Recipe(model="mlp", lr=1e20, epochs=5))[1].diverged
    assert not trained(Recipe(model="mlp", epochs=5))[1].diverged


@pytest.mark.parametrize("amp", ["bf16", "fp16"])
def test_mixed_precision_stays_near_full_precision(amp):
    recipe = Recipe(model="mlp", lr=0.02, batch_size=8, epochs=10)
    full, mixed = trained(recipe)[1].losses, trained(recipe.updated(amp=amp))[1].losses
    assert full != mixed
    np.testing.assert_allclose(mixed, full, atol=0.1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_training_on_a_gpu_resumes_and_matches_the_cpu(tmp_path):
    recipe = Recipe(model="mlp", lr=0.02, batch_size=8, epochs=3)
    options = {"device": "cuda:0", "resume_file": tmp_path / "resume"}
    with repeatable(single_thread=False):
        with pytest.raises(interrupt.Interrupted):
            trained(recipe, steering=StopAfter(7), **options)
        network, _ = trained(recipe, steering=StopAfter(100), **options)
    expected = weights(trained(recipe)[0])
    torch.testing.assert_close(weights(network).cpu(), expected, atol=1e-4, rtol=1e-3)
