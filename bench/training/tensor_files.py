"""Versioned files of tensors with a JSON header, in the safetensors format."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from bench.support.files import FORMAT, DamagedFile, atomic, check_format


def write_tensors(path: Path, tensors: Mapping[str, Tensor], header: Mapping[str, Any]) -> None:
    copies = {
        name: part.detach().to("cpu", copy=True).contiguous() for name, part in tensors.items()
    }
    content = json.dumps({"format": FORMAT, "crc32": _checksum(copies), **header})
    with atomic(path) as temporary:
        # Written by Python, so that a full disk is an ordinary OSError.
        temporary.write_bytes(save(copies, metadata={"bench": content}))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safe_open(path, framework="pt") as file:
            header = json.loads((file.metadata() or {})["bench"])
            check_format(header.get("format"), path)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, KeyError, ValueError) as error:
        raise DamagedFile(f"{path} is damaged or was not written by bench ({error}).") from None
    if header["crc32"] != _checksum(tensors):
        raise DamagedFile(f"{path} is damaged: its checksum does not match.")
    return tensors, header


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {prefix + name: part for name, part in tensors.items()}


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): part for name, part in tensors.items() if name.startswith(prefix)
    }


def _checksum(tensors: Mapping[str, Tensor]) -> int:
    value = 0
    for name in sorted(tensors):
        value = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, value)
    return value
