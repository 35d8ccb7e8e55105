"""What makes a large model train faster or in less memory, and leaves its update as it is."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from bench.errors import BenchError
from bench.inputs import Batch
from bench.recipe import SMALL_MODELS, Recipe
from bench.support.heap import reusing_memory
from bench.training.devices import float32_precision
from bench.training.network import Network


def uses_tf32(recipe: Recipe, device: torch.device) -> bool:
    is_large = recipe.model not in SMALL_MODELS
    has_it = device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)
    return has_it and is_large and recipe.tf32 is not False


def batch_norms(network: nn.Module) -> list[nn.Module]:
    return [module for module in network.modules() if hasattr(module, "running_var")]


def check_pieces(network: nn.Module, recipe: Recipe) -> None:
    if recipe.pieces > 1 and batch_norms(network) and not recipe.keep_statistics:
        raise BenchError(
            f"stage1.pieces would change the updates of {recipe.model}, which normalises by each "
            "batch. Add stage1.keep_statistics=true, or use stage1.amp=bf16 or a smaller batch."
        )


@contextmanager
def tuned(network: Network, networks: Iterable[Any], recipe: Recipe) -> Iterator[None]:
    """For the updates alone. The weights keep their layout, for methods to read."""
    with ExitStack() as stack:
        if uses_tf32(network.recipe, network.device):
            stack.enter_context(float32_precision(tf32=True))
        for featurizer in (each.featurizer for each in networks):
            if network.recipe.model not in SMALL_MODELS:
                stack.enter_context(featurizer.register_forward_pre_hook(_channels_last))
            if recipe.pieces > 1:
                check_pieces(featurizer, recipe)
                featurizer.forward = partial(_in_pieces, featurizer.forward, recipe.pieces)
                stack.callback(delattr, featurizer, "forward")
        yield


@contextmanager
def keeping_memory(network: Network) -> Iterator[None]:
    with ExitStack() as stack:
        if network.device.type == "cpu" and network.recipe.model not in SMALL_MODELS:
            stack.enter_context(reusing_memory())
        yield


def _channels_last(_: nn.Module, given: tuple[Batch]) -> Tensor | None:
    """The layout of oneDNN and of tensor cores, to which each convolution would convert."""
    images = given[0]
    if isinstance(images, Tensor) and images.ndim == 4:
        return images.contiguous(memory_format=torch.channels_last)
    return None


def _in_pieces(forward: Any, count: int, batch: Batch) -> Tensor:
    """Only one piece's activations are held at a time. The loss still sees the whole batch."""
    if isinstance(batch, Tensor):
        pieces: Iterable[Batch] = batch.chunk(count)
    else:
        parts = zip(*(part.chunk(count) for part in batch.values()), strict=True)
        pieces = (dict(zip(batch, own, strict=True)) for own in parts)
    return torch.cat([checkpoint(forward, piece, use_reentrant=False) for piece in pieces])
