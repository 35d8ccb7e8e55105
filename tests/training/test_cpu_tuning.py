"""What speeds up fine-tuning on a CPU changes neither the update nor the host process."""

import platform
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from bench.data import Split
from bench.data.images import ImageInputs
from bench.recipe import Recipe
from bench.training import devices
from bench.training.loop import train
from bench.training.models.build import build_network
from tests.helpers.media import picture_table
from tests.tiny_models import tiny_timm

HELD_AFTER_FREEING = """
import resource
import numpy as np
from bench.support.heap import reusing_memory

def held():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize() >> 20

def cycle():
    np.ones(200 << 20, np.uint8)
    return held() - start

start = held()
try:
    with reusing_memory():
        with reusing_memory():
            pass
        inside = cycle()
        raise KeyError
except KeyError:
    print(inside, held() - start, cycle())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
@pytest.mark.parametrize("tuned", [False, True])
def test_freed_memory_is_kept_only_while_training_lasts(monkeypatch, tuned):
    if tuned:
        monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "100000")
    shown = subprocess.check_output([sys.executable, "-c", HELD_AFTER_FREEING], text=True)
    assert [int(megabytes) > 100 for megabytes in shown.split()] == [not tuned, False, False]


@pytest.mark.parametrize("keep_statistics", [False, True])
def test_an_update_is_a_plain_loops(tmp_path, keep_statistics):
    picture_table(tmp_path, 8)
    rows = Split(ImageInputs(tmp_path, [f"{row}.png" for row in range(8)]), np.arange(8) % 2)
    model = str(tiny_timm(tmp_path / "model"))
    recipe = Recipe(model=model, image_size=32, epochs=1, lr=0.1, weight_decay=0)
    recipe = recipe.updated(keep_statistics=keep_statistics)
    ours, plain = (build_network(recipe, rows.inputs, 2, seed=0) for _ in range(2))
    train(ours, rows, recipe, seed=0)
    logits = plain.train(not keep_statistics)(rows.inputs.batch(rows.rows, recipe, augment=False))
    cross_entropy(logits, torch.from_numpy(rows.y)).backward()
    for after, before in zip(ours.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(after, before - 0.1 * before.grad, atol=1e-4, rtol=1e-3)
        assert after.is_contiguous()
    for after, expected in zip(ours.buffers(), plain.buffers(), strict=True):
        torch.testing.assert_close(after, expected)
    assert not ours.featurizer._forward_pre_hooks


@pytest.mark.parametrize("native", [False, True])
def test_emulated_bfloat16_gets_a_warning(bench, tmp_path, monkeypatch, native):
    monkeypatch.setattr(devices, "has_bfloat16", lambda device: native)
    model = f"stage1.model={tiny_timm(tmp_path / 'model')}"
    settings = (
        "stage1.image_size=32",
        "stage1.epochs=1",
        "stage1.amp=bf16",
        "stage1.features=bf16",
    )
    table = picture_table(tmp_path)
    shown = bench("run", "--methods", "erm", "--datasets", table, "--set", model, *settings)
    for key in ("amp", "features"):
        assert shown.stderr.count(f"stage1.{key}=bf16 is only emulated") == (not native)


@pytest.mark.parametrize(("capability", "native"), [((7, 5), False), ((8, 0), True)])
def test_gpus_have_bfloat16_from_ampere_on(monkeypatch, capability, native):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    assert devices.has_bfloat16(torch.device("cuda")) == native
