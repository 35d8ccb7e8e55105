"""Loading in threads, batches in pieces, TF32, LoRA, and copies on a node's disk."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.numpy import load_file
from torchvision import transforms

from bench import BenchError, load_model
from bench.data import Split
from bench.data.image_transforms import preprocessing_of, transform
from bench.data.images import ImageInputs
from bench.data.text import TextInputs
from bench.recipe import Recipe
from bench.support.node_disk import copying_to
from bench.training.devices import repeatable, seeded
from bench.training.steering import Steering
from tests.devices.test_stage1 import TEXTS, pictures, sentences
from tests.helpers.media import picture_table
from tests.helpers.simulated_device import second_gpu
from tests.methods.tasks import quick
from tests.tiny_models import tiny_timm
from tests.training.test_loop import SPLIT, trained, weights


@pytest.mark.parametrize("size", [(50, 37), (37, 50), (200, 20), (9, 90), (40, 40)])
def test_random_crops_are_torchvisions(size):
    recipe = Recipe(image_size=16)
    steps = preprocessing_of(recipe, "square")
    theirs = transforms.Compose(
        [
            transforms.RandomResizedCrop(16, (0.7, 1)),
            transforms.RandomHorizontalFlip(),
            transforms.ToTensor(),
            transforms.Normalize(steps.mean, steps.std),
        ]
    )
    image = Image.fromarray(np.random.default_rng(0).integers(256, size=(*size, 3), dtype=np.uint8))
    generator = torch.Generator().manual_seed(3)
    with seeded(3):
        for _ in range(40):
            assert torch.equal(transform(image, recipe, True, "square", generator), theirs(image))


@pytest.mark.parametrize("start", ["spawn", "forkserver", "fork"])
@pytest.mark.slow
def test_a_script_needs_no_main_guard_to_load_ahead(tmp_path, start):
    settings = {"model": "tiny-cnn", "image_size": 16, "epochs": 2, "batch_size": 4, "workers": 2}
    settings = {f"stage1.{key}": value for key, value in settings.items()}
    (script := tmp_path / "script.py").write_text(
        f"import multiprocessing, bench\nmultiprocessing.set_start_method({start!r})\n"
        f"print(len(bench.run('erm', {str(picture_table(tmp_path))!r}, settings={settings})))\n"
    )
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, timeout=200)
    assert done.stdout == b"1\n", done.stderr


def test_pieces_leave_the_update_as_it_is_and_hold_less(tmp_path):
    sentences(tmp_path)
    recipe = Recipe(model=str(tmp_path / "bert"), pooling="mean", lr=0.1, batch_size=20, epochs=1)

    def outcome(pieces):
        held = []

        class Contrasting(Steering):
            def loss(self, network, batch, y, rows):
                hooks = lambda own: held.append(own.numel()) or own, lambda own: own
                with torch.autograd.graph.saved_tensors_hooks(*hooks):
                    logits = network(batch)
                return (logits @ logits.T).logsumexp(1).mean()

        split = Split(TextInputs(TEXTS), SPLIT.y)
        network, _ = trained(recipe.updated(pieces=pieces), split, steering=Contrasting())
        return weights(network), sum(held)

    (whole, large), (in_pieces, small) = outcome(1), outcome(3)
    assert torch.allclose(whole, in_pieces, atol=1e-5) and small < large / 10
    assert recipe.identity() == recipe.updated(pieces=3).identity()


def test_pieces_are_refused_beside_batch_statistics(bench, tmp_path):
    run = "run", "--methods", "erm", "--datasets", picture_table(tmp_path), "--set"
    run += f"stage1.model={tiny_timm(tmp_path / 'timm')}", "stage1.image_size=32", "stage1.epochs=1"
    assert "keep_statistics" in bench.refuses(*run, "stage1.pieces=2")
    bench(*run, "stage1.pieces=2", "stage1.keep_statistics=true")


def test_running_out_of_gpu_memory_names_the_setting(bench, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")

    monkeypatch.setattr(Steering, "loss", full)
    assert "stage1.pieces" in bench.refuses("run", "--methods", "erm")


@pytest.mark.parametrize("setting", [None, False])
def test_a_gpu_trains_with_tf32_and_scores_without(tmp_path, setting):
    sentences(tmp_path)
    recipe, seen = Recipe(model=str(tmp_path / "bert"), epochs=1, tf32=setting), {}

    def note(when):
        seen[when] = torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32
        return 0

    class Looking(Steering):
        def after_update(self, network, fraction_done):
            note("training")

    split = Split(TextInputs(TEXTS), SPLIT.y)
    with second_gpu() as gpu, repeatable(torch.device(gpu)):
        trained(recipe, split, gpu, steering=Looking(), select=lambda _: note("scoring"))
    assert seen == {"training": (setting is None,) * 2, "scoring": (False, False)}


def test_images_are_read_once_from_the_shared_disk(tmp_path, monkeypatch):
    picture_table(tmp_path / "shared", 4)
    (disk := tmp_path / "node").mkdir()
    monkeypatch.setenv("NODE_DISK", str(disk))
    images, rows = ImageInputs(tmp_path / "shared", np.array(["0.png", "1.png"])), np.arange(2)
    expected = images.batch(rows, Recipe(), False)
    with copying_to("$NODE_DISK"):
        images.batch(rows, Recipe(), False)
        (tmp_path / "shared/0.png").unlink()
        assert torch.equal(images.batch(rows, Recipe(), False), expected)
    assert not list(disk.iterdir())
    with pytest.raises(BenchError, match=r"shared/0\.png"):
        images.batch(rows, Recipe(), False)


@pytest.mark.parametrize("make", [sentences, pictures])
@pytest.mark.slow
def test_lora_trains_and_stores_only_adapters_and_exports_whole(bench, tmp_path, make):
    path, settings, rows = make(tmp_path)
    settings += ["stage1.lora=2", "stage1.lr=0.05", "stage1.epochs=2", "stage1.heldout=0.5"]
    bench("run", *quick("erm", "dfr", "maple", "crt"), "--datasets", path, "--set", *settings)
    erm = next(own for own in bench.results() if own["method"] == "erm")
    stored = load_file(erm["folder"] / "model.safetensors")
    learned = [name for name in stored if name.endswith(("weight", "bias"))]
    assert all("lora_" in name or name.startswith("classifier") for name in learned)
    assert any(stored[name].any() for name in learned if "lora_B" in name)
    bench("export", "features", tmp_path / "f.npz", "--method", "erm")
    for method in ("erm", "dfr"):
        bench("export", "model", tmp_path / method, "--method", method)
    again = "--methods", "dfr", "--datasets", path, "--out", tmp_path / "again", "--set", *settings
    bench("run", *again, f"stage1.checkpoint={erm['folder'] / 'model.safetensors'}")
    bench("export", "model", tmp_path / "m", "--method", "dfr", "--out", tmp_path / "again")
    shutil.rmtree(erm["inputs"]["recipe"]["model"])
    x = np.load(tmp_path / "f.npz")["test_x"]
    logits = x @ stored["classifier.weight"].T + stored["classifier.bias"]
    assert (logits.argmax(axis=1) == erm["predictions"]).all()
    assert np.array_equal(*(load_model(tmp_path / "erm").logits(rows) for _ in range(2)))
