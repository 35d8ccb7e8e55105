"""Training, resuming and feature extraction, on a simulated GPU."""

import json

import numpy as np
import pytest
import torch

from bench import embed, load_model
from bench.data import Split
from bench.data.text import TextInputs
from bench.recipe import Recipe
from bench.support import interrupt
from bench.training.devices import repeatable
from bench.training.steering import Steering
from tests.devices.results import assert_close, assert_same_run
from tests.helpers.media import picture_table, sentence_table
from tests.helpers.simulated_device import DeviceFault, second_gpu
from tests.methods.tasks import quick
from tests.tiny_models import WORDS, tiny_bert, tiny_timm, tiny_vision
from tests.training.test_loop import SPLIT, StopAfter, trained, weights

TEXTS = [" ".join(np.random.default_rng(row).choice(WORDS.split(), 4)) for row in range(40)]


def stopped_and_resumed(recipe, split, device, file, resume_on=None):
    with repeatable(torch.device(device)):
        with pytest.raises(interrupt.Interrupted):
            trained(recipe, split, device, steering=StopAfter(7), resume_file=file)
        steering = StopAfter(100)
        network, _ = trained(
            recipe, split, resume_on or device, steering=steering, resume_file=file
        )
    assert 100 - steering.left == 3
    return weights(network).cpu()


@pytest.mark.parametrize("amp", ["off", "bf16", "fp16"])
@pytest.mark.parametrize("optimizer", ["sgd", "adamw"])
def test_a_stopped_training_ends_as_on_the_cpu(gpu, tmp_path, optimizer, amp):
    recipe = Recipe(model="mlp", optimizer=optimizer, amp=amp, batch_size=8, epochs=2, clip=0.5)
    resumed = stopped_and_resumed(recipe, SPLIT, gpu, tmp_path / "resume")
    assert_close(resumed, weights(trained(recipe)[0]).numpy(), 1e-6)


@pytest.mark.parametrize("towards_the_cpu", [True, False])
def test_a_checkpoint_resumes_on_another_device(gpu, tmp_path, towards_the_cpu):
    recipe = Recipe(model="mlp", optimizer="adamw", batch_size=8, epochs=2)
    first, second = (gpu, "cpu") if towards_the_cpu else ("cpu", gpu)
    resumed = stopped_and_resumed(recipe, SPLIT, first, tmp_path / "resume", second)
    assert_close(resumed, weights(trained(recipe)[0]).numpy(), 1e-6)


def test_dropout_is_seeded_and_resumed_on_the_gpus_own_generator(gpu, tmp_path):
    recipe = Recipe(model=str(tiny_bert(tmp_path / "bert")), lr=0.1, batch_size=8, epochs=2)
    split, before = Split(TextInputs(TEXTS), SPLIT.y), torch.cuda.get_rng_state(gpu)
    resumed = stopped_and_resumed(recipe, split, gpu, tmp_path / "resume")
    assert torch.equal(torch.cuda.get_rng_state(gpu), before)
    torch.rand(1, device=gpu)
    assert torch.equal(resumed, weights(trained(recipe, split, gpu)[0]).cpu())


def test_a_fault_planted_in_a_method_is_caught(gpu):
    class Forgetful(Steering):
        def loss(self, network, batch, y, rows):
            return (network(batch)[:, 0] * torch.from_numpy(SPLIT.x[rows, 0])).sum()

    recipe = Recipe(model="mlp", epochs=1)
    trained(recipe, steering=Forgetful())
    with pytest.raises(DeviceFault, match="cpu and cuda:1"):
        trained(recipe, device=gpu, steering=Forgetful())


def pictures(folder):
    model = tiny_timm(folder / "timm")
    settings = [f"model={model}", "image_size=32", "augment=true"]
    rows = [folder / f"{row}.png" for row in range(3)]
    return picture_table(folder), [f"stage1.{each}" for each in settings], rows


def sentences(folder):
    file = tiny_bert(folder / "bert") / "config.json"
    config = json.loads(file.read_text())
    # A GPU draws from a stream of its own, so its dropout is not the CPU's.
    file.write_text(json.dumps(config | {key: 0.0 for key in config if "dropout_prob" in key}))
    settings = ["data.text=text", f"stage1.model={file.parent}", "stage1.pooling=mean"]
    return sentence_table(folder), settings, TEXTS[:3]


@pytest.mark.parametrize("make", [pictures, sentences])
@pytest.mark.slow
def test_runs_and_their_exports_match_the_cpus(bench, tmp_path, make):
    """SELF also reads the backbone's early checkpoints."""
    path, settings, rows = make(tmp_path)
    sets = [*settings, "stage1.epochs=2", "stage1.heldout=0.5", "stage1.workers=0"]

    def outputs(device, out):
        options = ["--device", device, "--out", out]
        bench("run", *quick("erm", "gsr", "self"), "--datasets", path, *options, "--set", *sets)
        bench("export", "model", out / "model", "--method=gsr", "--out", out)
        bench("export", "features", out / "f.npz", "--method=erm", *options)
        return load_model(out / "model", device).logits(rows), np.load(out / "f.npz")["test_x"]

    with second_gpu() as gpu:
        on_gpu = outputs(gpu, bench.out)
    for pair in zip(on_gpu, outputs("cpu", tmp_path / "cpu"), strict=True):
        assert_close(*pair)
    for pair in zip(bench.results(), bench.results(tmp_path / "cpu"), strict=True):
        assert_same_run(*pair)


def test_frozen_features_from_loader_threads_match_the_cpus(bench, tmp_path):
    tiny_vision(tmp_path / "vit")
    sets = [f"stage1.model={tmp_path / 'vit'}", "stage1.frozen=true", "stage1.workers=1"]
    path = picture_table(tmp_path, rows=204)  # two batches a split
    command = ["run", *quick("gsr"), "--datasets", path, "--set", *sets]
    with second_gpu() as gpu:
        bench(*command, "--device", gpu)
    bench(*command, "--device=cpu", "--out", tmp_path / "cpu")
    assert_same_run(*bench.results(), *bench.results(tmp_path / "cpu"), 1e-3)


def test_features_in_bfloat16_stay_near(tmp_path, gpu):
    model = tiny_bert(tmp_path / "bert")
    lowered = embed(TEXTS, model, pooling="mean", features="bf16", device=gpu)
    expected = embed(TEXTS, model, pooling="mean", device="cpu")
    assert not np.allclose(lowered, expected, atol=1e-4)
    assert_close(lowered, expected, 0.03)
