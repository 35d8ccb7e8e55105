"""What --device may say, and how workers share it. Imports no torch."""

import re

from bench.errors import BenchError


def check_device_name(name: str) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:(0|[1-9][0-9]*))?", name):
        raise BenchError(f"Invalid device '{name}'. Use auto, cpu, cuda or cuda:N.")


def share_devices(name: str, n_gpus: int, n_workers: int) -> list[str]:
    """A device for each worker: the GPUs in turn, unless `name` is one device."""
    if name in ("auto", "cuda") and n_gpus:
        return [f"cuda:{worker % n_gpus}" for worker in range(n_workers)]
    return [name] * n_workers
