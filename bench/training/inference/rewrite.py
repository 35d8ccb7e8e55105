"""A copy of a network that computes the same features faster, and can no longer be trained."""

from collections import Counter
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from bench.inputs import Batch
from bench.training.devices import has_bfloat16

_LARGEST_FOLDING_ERROR = 1e-3  # relative; rounding gives about 1e-6
_HAS_ONEDNN = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512") and all(
    hasattr(torch.ops.mkldnn, name)
    for name in ("_linear_pointwise", "_convolution_pointwise", "_reorder_convolution_weight")
)


@torch.no_grad()
def for_inference(module: nn.Module, sample: Batch, dtype: torch.dtype) -> nn.Module:
    """`module` is in evaluation mode, and `sample` is a small batch on its device."""
    fast = _fold_batch_norms(module, sample).to(dtype).requires_grad_(False)
    first = next(fast.parameters())
    onednn = first.is_cpu and _HAS_ONEDNN and (dtype == torch.float32 or has_bfloat16(first.device))
    for layer in fast.modules():
        if type(layer) is nn.Conv2d:
            layer.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
            if onednn and layer.padding_mode == "zeros" and not isinstance(layer.padding, str):
                layer.__class__ = _PackedConv
        elif type(layer) is nn.Linear and onednn and dtype == torch.float32:
            layer.__class__ = _OneDNNLinear
    return fast


def _fold_batch_norms(module: nn.Module, sample: Batch) -> nn.Module:
    folded = deepcopy(module)
    if not any(isinstance(layer, nn.BatchNorm2d) for layer in module.modules()):
        return folded
    pairs, expected = _trace(folded, sample)
    for conv_name, norm_name in pairs:
        conv, norm = (folded.get_submodule(name) for name in (conv_name, norm_name))
        folded.set_submodule(conv_name, fuse_conv_bn_eval(conv, norm))  # type: ignore[type-var, arg-type]
        # timm's batch norms hold their activation.
        folded.set_submodule(norm_name, getattr(norm, "act", nn.Identity()))
    # A trace cannot see whether anything else reads a convolution's output.
    error = (folded(sample) - expected).norm()
    return folded if error <= _LARGEST_FOLDING_ERROR * expected.norm() else deepcopy(module)


def _trace(module: nn.Module, sample: Batch) -> tuple[list[tuple[str, str]], Tensor]:
    """Each batch norm that reads a convolution directly, and the module's output."""
    names = {layer: name for name, layer in module.named_modules()}
    calls: list[tuple[Any, Tensor, Tensor]] = []
    hooks = [
        layer.register_forward_hook(
            lambda layer, given, made: calls.append((layer, given[0], made))
        )
        for layer in names
        if type(layer) is nn.Conv2d or isinstance(layer, nn.BatchNorm2d)
    ]
    output = module(sample)
    for hook in hooks:
        hook.remove()
    counts = Counter(layer for layer, _, _ in calls)
    once = [call for call in calls if counts[call[0]] == 1]
    convolutions = {id(made): layer for layer, _, made in once if type(layer) is nn.Conv2d}
    return [
        (names[convolutions[id(given)]], names[layer])
        for layer, given, _ in once
        if getattr(layer, "running_var", None) is not None and id(given) in convolutions
    ], output


class _PackedConv(nn.Conv2d):
    """Keeps its weights in oneDNN's layout, into which torch would copy them at every call."""

    _packed: Tensor | None = None

    def forward(self, x: Tensor) -> Tensor:
        geometry = self.padding, self.stride, self.dilation, self.groups
        if self._packed is None:
            # For one row, so that the layout does not depend on which batch comes first.
            shape = [1, *x.shape[1:]]
            self._packed = torch.ops.mkldnn._reorder_convolution_weight(
                self.weight, *geometry, shape
            )
        x = x.contiguous(memory_format=torch.channels_last)
        convolve = torch.ops.mkldnn._convolution_pointwise
        return convolve(x, self._packed, self.bias, *geometry, "none", [], "")


class _OneDNNLinear(nn.Linear):
    """On AMD processors, torch's BLAS reaches two thirds of oneDNN's speed."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.ops.mkldnn._linear_pointwise(x, self.weight, self.bias, "none", [], "")
