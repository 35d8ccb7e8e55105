"""The fast path of feature extraction changes nothing but rounding."""

import numpy as np
import pytest
import torch
from torch import nn

from bench.data.images import ImageInputs
from bench.errors import BenchError
from bench.recipe import Recipe
from bench.training.devices import repeatable, resolve_device, threads
from bench.training.inference.rewrite import for_inference
from bench.training.models.build import build_network
from tests.helpers.media import picture_table

CPU = torch.device("cpu")


class Block(nn.Module):
    def __init__(self, shortcut):
        super().__init__()
        self.conv, self.norm, self.shortcut = nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), shortcut
        self.norm.running_var.fill_(4)

    def forward(self, x):
        x = self.conv(x)
        return self.norm(x) + x if self.shortcut else self.norm(x)


@pytest.mark.parametrize("shortcut", [False, True])
def test_a_batch_norm_is_folded_only_if_nothing_else_reads_its_input(shortcut):
    block, x = Block(shortcut).eval(), torch.randn(2, 3, 9, 9)
    fast = for_inference(block, x[:1], torch.float32)
    assert isinstance(fast.norm, nn.BatchNorm2d) == shortcut
    assert isinstance(block.norm, nn.BatchNorm2d) and block.conv.weight.requires_grad
    torch.testing.assert_close(fast(x), block(x))


def test_features_do_not_depend_on_the_number_of_cores(tmp_path):
    images = ImageInputs(picture_table(tmp_path, 22).parent, [f"{row}.png" for row in range(22)])
    recipe = Recipe(model="shufflenet_v2_x0_5", weights="random", image_size=32)
    network, found = build_network(recipe, images, 2, seed=1), []
    for count in (1, 2):
        with threads(count):
            found.append(network.features(images))
            assert torch.get_num_threads() == count
    assert np.array_equal(*found)
    expected = network.eval().featurizer(images.batch(np.arange(22), recipe, False)).detach()
    np.testing.assert_allclose(found[0], expected, atol=1e-4 * float(expected.max()))


@pytest.mark.parametrize("switch", ["old", "new"])
def test_a_callers_reduced_precision_is_suspended_and_restored(switch):
    backends = torch.backends
    kinds = backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul
    with repeatable(CPU):  # puts torch's defaults back afterwards
        for kind in kinds:
            kind.fp32_precision = "none"
        if switch == "old":
            torch.set_float32_matmul_precision("high")
        else:
            backends.fp32_precision = "tf32"
        try:
            before = [kind.fp32_precision for kind in kinds]
            with repeatable(CPU):
                assert [kind.fp32_precision for kind in kinds] == ["ieee"] * 3
                assert not backends.cuda.matmul.allow_tf32 and not backends.cudnn.allow_tf32
            assert [kind.fp32_precision for kind in kinds] == before and before[0] == "tf32"
        finally:
            backends.fp32_precision = "none"


@pytest.mark.parametrize(("capability", "runs"), [((7, 0), False), ((8, 9), True), ((13, 0), True)])
def test_a_gpu_that_torch_has_no_kernels_for_is_named(monkeypatch, capability, runs):
    answers = {"is_available": True, "device_count": 1, "get_device_name": "Tesla V100"}
    answers |= {"get_arch_list": ["sm_75", "sm_86", "sm_90a", "compute_120"]}
    for name, answer in (answers | {"get_device_capability": capability}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    if runs:
        assert resolve_device("auto") == torch.device("cuda:0")
    else:
        with pytest.raises(BenchError, match=r"no kernels for the Tesla V100 \(sm_70\)"):
            resolve_device("auto")


def test_the_runs_gpu_is_the_current_one(monkeypatch):
    current = [0]

    def exchange(index):
        before, current[0] = current[0], index
        return before

    for name in ("_exchange_device", "_maybe_exchange_device"):
        monkeypatch.setattr(torch.cuda, name, exchange)
    with repeatable(torch.device("cuda:3")):
        assert current == [3]
    assert current == [0]
