"""Choosing a device, and making its arithmetic repeatable."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from bench.errors import BenchError
from bench.support.device_names import check_device_name


def resolve_device(name: str) -> torch.device:
    check_device_name(name)
    if name == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if name == "auto":
        return torch.device("cuda:0" if count else "cpu")
    index = int(name.partition(":")[2] or 0)
    if index >= count:
        found = f"only {count} CUDA device(s)" if count else "no CUDA device"
        raise BenchError(
            f"--device {name} was asked for, but torch finds {found}. Use --device cpu."
        )
    return torch.device("cuda", index)


def describe_device(device: torch.device) -> str:
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else "cpu"


@contextmanager
def repeatable(single_thread: bool) -> Iterator[None]:
    """Deterministic kernels in full precision.

    Sums depend on how many threads share them. Small jobs gain nothing from threads, so they
    take one, and give the same bits on a laptop, under --jobs and on a cluster.
    """
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    threads = torch.get_num_threads()
    if single_thread:
        torch.set_num_threads(1)
    try:
        with torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False):
            yield
    finally:
        if single_thread:
            torch.set_num_threads(threads)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's generators for a block, and leave the caller's as they were."""
    gpus = [device.index or 0] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu].manual_seed(seed)
        yield
