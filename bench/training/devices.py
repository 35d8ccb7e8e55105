"""Choosing a device, and making its arithmetic repeatable."""

import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import torch

from bench.errors import BenchError
from bench.support import progress
from bench.support.device_names import check_device_name

_GPU_DRIVER = Path("/dev/nvidiactl")


def resolve_device(name: str) -> torch.device:
    check_device_name(name)
    if name == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if name == "auto" and not count:
        if _GPU_DRIVER.exists() and os.environ.get("CUDA_VISIBLE_DEVICES") not in (
            "",
            "-1",
            "NoDevFiles",
        ):
            progress.warn(
                "This machine has an NVIDIA driver, but torch finds no GPU, so the CPU is used. "
                "`python -m bench doctor` says why."
            )
        return torch.device("cpu")
    index = int(name.partition(":")[2] or 0)
    if index >= count:
        found = f"only {count} CUDA device(s)" if count else "no CUDA device"
        raise BenchError(
            f"--device {name} was asked for, but torch finds {found}. Use --device cpu."
        )
    _check_supported(index)
    return torch.device("cuda", index)


def _check_supported(index: int) -> None:
    """Without this, the first kernel fails with an error that names no remedy."""
    built = [re.fullmatch(r"(sm|compute)_(\d+)(\d)[a-z]?", n) for n in torch.cuda.get_arch_list()]
    own = torch.cuda.get_device_capability(index)
    # Machine code runs on later minor versions, and PTX (compute) on anything later.
    targets = [(match[1], (int(match[2]), int(match[3]))) for match in built if match]
    if targets and not any(at <= own and (kind != "sm" or at[0] == own[0]) for kind, at in targets):
        raise BenchError(
            f"This torch has no kernels for the {torch.cuda.get_device_name(index)} "
            f"(sm_{own[0]}{own[1]}), only for {', '.join(torch.cuda.get_arch_list())}. Install a "
            "build for a CUDA version that supports it, as pytorch.org lists, or use --device cpu."
        )


def describe_device(device: torch.device) -> str:
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else "cpu"


def has_bfloat16(device: torch.device) -> bool:
    """Whether it multiplies bfloat16 in hardware. torch's own checks count emulation too."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= (8, 0)
    if not (torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()):
        return False
    checks = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return platform.machine() != "x86_64" or any(getattr(torch.cpu, c, bool)() for c in checks)


def warn_if_emulated(device: torch.device, setting: str, remedy: str) -> None:
    if not has_bfloat16(device):
        progress.warn(
            f"{setting}=bf16 is only emulated on this {'GPU' if device.type == 'cuda' else 'CPU'}, "
            f"so it is slower than float32 as well as less exact. Use {setting}={remedy}."
        )


@contextmanager
def repeatable(device: torch.device, single_thread: bool = False) -> Iterator[None]:
    """Deterministic kernels in full precision.

    Sums depend on how many threads share them. Small jobs gain nothing from threads, so they
    take one, and give the same bits on a laptop, under --jobs and on a cluster.
    """
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    # Pinned memory goes through the current GPU, which would otherwise be GPU 0.
    current = torch.cuda.device(device) if device.type == "cuda" else nullcontext()
    with current, float32_precision(), threads(1) if single_thread else nullcontext():
        yield


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def float32_precision(tf32: bool = False) -> Iterator[None]:
    """torch has an old and a new switch for TF32, and raises where they disagree: set both."""
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    kinds = [backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv]
    precisions = [kind.fp32_precision for kind in kinds]
    flags = cudnn.enabled, cudnn.deterministic, cudnn.benchmark
    matmul, cudnn_tf32 = "highest", True  # the old switches' defaults
    with suppress(RuntimeError):
        matmul = torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        cudnn_tf32 = cudnn.allow_tf32
    try:
        torch.set_float32_matmul_precision("high" if tf32 else "highest")
        cudnn.allow_tf32 = tf32
        for kind in kinds[: 3 if tf32 else None]:  # "high" has set oneDNN's to agree with it
            kind.fp32_precision = "tf32" if tf32 else "ieee"
        cudnn.enabled, cudnn.deterministic, cudnn.benchmark = True, True, False
        yield
    finally:
        torch.set_float32_matmul_precision(matmul)
        cudnn.allow_tf32 = cudnn_tf32
        for kind, precision in zip(kinds, precisions, strict=True):
            kind.fp32_precision = "none"  # it follows the caller's general setting again
            if kind.fp32_precision != precision:
                kind.fp32_precision = precision
        cudnn.enabled, cudnn.deterministic, cudnn.benchmark = flags


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's generators for a block, and leave the caller's as they were."""
    gpus = [device.index or 0] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu].manual_seed(seed)
        yield
