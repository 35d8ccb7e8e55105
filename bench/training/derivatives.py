"""Derivatives of a network's losses in its parameters, as flat vectors.

All are taken in evaluation mode and without augmentation, so each row's loss is its own.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import cross_entropy

from bench.data import Split
from bench.inputs import ArrayInputs
from bench.recipe import SMALL_MODELS
from bench.support import interrupt
from bench.support.arrays import FloatArray, IntArray
from bench.training.loader import in_batches, load_batches
from bench.training.network import Network

_SMALL_MODEL_BATCH = 512


def _trained(network: Network) -> list[Tensor]:
    return [part for part in network.parameters() if part.requires_grad]


def flat_parameters(network: Network) -> Tensor:
    return torch.cat([part.detach().reshape(-1) for part in _trained(network)])


def set_flat_parameters(network: Network, vector: Tensor) -> None:
    parts = _trained(network)
    with torch.no_grad():
        for part, values in zip(parts, vector.split([part.numel() for part in parts]), strict=True):
            part.copy_(values.view(part.shape))


def loss_gradient(network: Network, split: Split, weights: FloatArray) -> Tensor:
    """The gradient of Σ weights_i ℓ_i."""
    total = torch.zeros_like(flat_parameters(network))
    for rows, losses in _losses(network, split, np.flatnonzero(weights)):
        total += _gradient(network, losses @ torch.from_numpy(weights[rows]).to(losses))
    return total


def gradient_alignments(network: Network, split: Split, direction: Tensor) -> Tensor:
    """⟨direction, ∇ℓ_i⟩ for every row, without forming any row's gradient."""
    parts = []
    for _, losses in _losses(network, split, np.arange(len(split))):
        # The gradient of Σ c_i ℓ_i is linear in c, so its derivative in c_i is ∇ℓ_i.
        coefficients = torch.ones_like(losses, requires_grad=True)
        gradient = _gradient(network, losses @ coefficients, differentiable=True)
        parts.append(torch.autograd.grad(gradient @ direction, coefficients)[0])
    return torch.cat(parts)


def hessian_product(network: Network, split: Split, weights: FloatArray, vector: Tensor) -> Tensor:
    """The Hessian of Σ weights_i ℓ_i, times the vector."""
    total = torch.zeros_like(vector)
    for rows, losses in _losses(network, split, np.flatnonzero(weights)):
        total += _curvature(network, losses @ torch.from_numpy(weights[rows]).to(losses), vector)
    return total


def row_hessians(
    network: Network, split: Split, rows: IntArray
) -> Iterator[Callable[[Tensor], Tensor]]:
    """For each row in turn, a function, good for one call, that multiplies by its Hessian."""
    for _, losses in _losses(network, split, rows, block_size=1):
        yield lambda vector, loss=losses[0]: _curvature(network, loss, vector)  # type: ignore[misc]


def _losses(
    network: Network, split: Split, chosen: IntArray, block_size: int | None = None
) -> Iterator[tuple[IntArray, Tensor]]:
    small = isinstance(split.inputs, ArrayInputs) and network.recipe.model in SMALL_MODELS
    # A second derivative takes about twice the memory of a training step.
    fitting = _SMALL_MODEL_BATCH if small else max(1, network.recipe.batch_size // 2)
    blocks = in_batches(chosen, block_size or fitting)
    network.eval()
    batches = load_batches(split.inputs, blocks, network.recipe, network.device)
    for rows, batch in zip(blocks, batches, strict=True):
        with sdpa_kernel(SDPBackend.MATH):  # the fused attention kernels have no second derivative
            logits = network(batch)
        y = torch.from_numpy(split.y[rows]).to(network.device)
        yield rows, cross_entropy(logits, y, reduction="none")
        interrupt.check()


def _gradient(network: Network, value: Tensor, differentiable: bool = False) -> Tensor:
    parts = torch.autograd.grad(
        value, _trained(network), create_graph=differentiable, materialize_grads=True
    )
    return torch.cat([part.reshape(-1) for part in parts])


def _curvature(network: Network, loss: Tensor, vector: Tensor) -> Tensor:
    return _gradient(network, _gradient(network, loss, differentiable=True) @ vector)
