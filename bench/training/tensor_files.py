"""Versioned files of tensors with a JSON header, in the safetensors format."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from safetensors import SafetensorError, safe_open

from bench.support.files import FORMAT, DamagedFile, atomic, check_format

if TYPE_CHECKING:
    from torch import Tensor

MODEL_FILE = "model.safetensors"


def write_tensors(path: Path, tensors: Mapping[str, "Tensor"], header: Mapping[str, Any]) -> None:
    from safetensors.torch import save

    copies = {
        name: part.detach().to("cpu", copy=True).contiguous() for name, part in tensors.items()
    }
    content = json.dumps({"format": FORMAT, "crc32": _checksum(copies), **header})
    with atomic(path) as temporary:
        # Written by Python, so that a full disk is an ordinary OSError.
        temporary.write_bytes(save(copies, metadata={"bench": content}))


def read_tensors(path: Path, framework: str = "pt") -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        with safe_open(path, framework=framework) as file:
            header = json.loads((file.metadata() or {})["bench"])
            check_format(header.get("format"), path)
            tensors = {name: _copy(file.get_tensor(name)) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, KeyError, ValueError) as error:
        raise DamagedFile(f"{path} is damaged or was not written by bench ({error}).") from None
    if header["crc32"] != _checksum(tensors):
        raise DamagedFile(f"{path} is damaged: its checksum does not match.")
    return tensors, header


def prefixed(prefix: str, tensors: Mapping[str, "Tensor"]) -> dict[str, "Tensor"]:
    return {prefix + name: part for name, part in tensors.items()}


def under(prefix: str, tensors: Mapping[str, "Tensor"]) -> dict[str, "Tensor"]:
    return {
        name.removeprefix(prefix): part for name, part in tensors.items() if name.startswith(prefix)
    }


def _copy(part: Any) -> Any:
    return part.copy() if isinstance(part, np.ndarray) else part.clone()


def _checksum(tensors: Mapping[str, Any]) -> int:
    value = 0
    for name in sorted(tensors):
        if not isinstance(flat := tensors[name].reshape(-1), np.ndarray):
            import torch

            flat = flat.view(torch.uint8).numpy()
        value = zlib.crc32(flat.data, value)
    return value
