"""Reads users' weights and checkpoints, without running any code in them."""

import json
import pickle
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import load_file
from torch import Tensor, nn

from bench.errors import BenchError
from bench.training.tensor_files import under

_WRAPPER_KEYS = ("state_dict", "model_state_dict", "model", "algorithm")
_WRAPPERS = re.compile(r"(?<![^.])(module|_orig_mod)\.")  # of DataParallel and torch.compile
_OF_TRAINING = re.compile(r"\w*(criterion|loss|metric)\w*(\.|$)")
# Buffers that only some library versions save, and that no output depends on.
_OPTIONAL = ("num_batches_tracked", "position_ids", "token_type_ids")


def is_safetensors(path: Path) -> bool:
    """By content: in the hub's cache a file's real name has no suffix."""
    with path.open("rb") as file:
        return file.read(9)[4:] == b"\0\0\0\0{"  # a small header length, then JSON


def read_state_dict(path: Path, module: nn.Module | None = None) -> dict[str, Tensor]:
    """Without the prefixes of wrappers. With `module`, any that it does not know is one."""
    content: Any
    try:
        if is_safetensors(path):
            content = load_file(path)
        else:
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise BenchError(
            f"{path} is not a plain state dict, and pickled objects are never loaded. "
            "Write it with torch.save(model.state_dict(), ...) or as .safetensors."
        ) from None
    except Exception as error:  # torch raises half a dozen types for a damaged file
        raise BenchError(
            f"{path} is truncated or holds no weights ({str(error)[:120]}). Copy it again."
        ) from None
    for key in _WRAPPER_KEYS:
        if isinstance(content, Mapping) and isinstance(content.get(key), Mapping):
            content = content[key]
    if not isinstance(content, Mapping) or not all(map(torch.is_tensor, content.values())):
        raise BenchError(f"{path} does not hold a state dict. Save model.state_dict() instead.")
    state = {_WRAPPERS.sub("", name): part for name, part in content.items()}
    known = {word for name in module.state_dict() for word in name.split(".")} if module else None
    while True:
        network = {name: part for name, part in state.items() if not _OF_TRAINING.match(name)}
        first, *others = {name.partition(".")[0] for name in network} or {""}
        is_wrapper = first == "model" or (known is not None and first not in known)
        if others or not is_wrapper or not (inner := under(f"{first}.", network)):
            return network
        state = inner


def is_ours(state: Mapping[str, Tensor]) -> bool:
    return any(name.startswith("featurizer.model.") for name in state)


def recorded_pooling(path: Path) -> Any:
    """The pooling that a network of ours was trained with, where its file says."""
    if not is_safetensors(path):
        return None
    with safe_open(path, "pt") as file:
        return json.loads((file.metadata() or {}).get("bench", "{}")).get("pooling")


def load_exactly(module: nn.Module, state: Mapping[str, Tensor], path: Path, model: str) -> None:
    """Load all of the module's weights and use all of the file's, or say what does not fit."""
    own, given = (
        {name: part for name, part in parts.items() if not name.endswith(_OPTIONAL)}
        for parts in (module.state_dict(), state)
    )
    problems = [f"it lacks {name}" for name in own if name not in given]
    problems += [f"it has an unknown {name}" for name in given if name not in own]
    for name in (name for name in own if name in given):
        if own[name].shape != given[name].shape:
            shapes = f"{tuple(given[name].shape)} where {tuple(own[name].shape)} is needed"
            problems.append(f"{name} is {shapes}")
        elif not given[name].isfinite().all():
            problems.append(f"{name} is not finite")
    if given and not own.keys() & given.keys():
        problems = [
            f"its names are like {next(iter(given))}, and the model's like {next(iter(own))}"
        ]
    if problems:
        more = f" (and {len(problems) - 2} more)" if len(problems) > 2 else ""
        raise BenchError(
            f"{path} does not fit {model}: {'; '.join(problems[:2])}{more}. "
            "Check stage1.model and the dataset's number of classes."
        )
    module.load_state_dict(given, strict=False)


def remove_head(model: nn.Module) -> tuple[str, int]:
    """Takes off the last linear layer, and returns its name and the width of its input."""
    name, head = [pair for pair in model.named_modules() if isinstance(pair[1], nn.Linear)][-1]
    model.set_submodule(name, nn.Identity())
    return name, head.in_features


def without(prefix: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: part for name, part in state.items() if not name.startswith(prefix)}
