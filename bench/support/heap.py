"""Keeps freed memory in the process while a network trains on the CPU.

glibc hands every block over 32 MiB back to the system. Each step would then fault its activations
in again, page by page, which takes a quarter of ResNet-50's time.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # mallopt's parameters
_KEEPING = {_MMAP_MAX: 0, _TRIM_THRESHOLD: -1}
# glibc raises both thresholds to these values by itself as large blocks are freed, but stops
# doing so after any call of mallopt. So this is the state that a plain loop would leave.
_USUAL = {_MMAP_MAX: 65536, _MMAP_THRESHOLD: 32 << 20, _TRIM_THRESHOLD: 64 << 20}
_in_use = threading.Lock()


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Afterwards the memory is returned. Does nothing where the user has tuned the allocator."""
    if not _is_untuned_glibc() or not _in_use.acquire(blocking=False):
        yield
        return
    libc = ctypes.CDLL(None)
    try:
        for parameter, value in _KEEPING.items():
            libc.mallopt(parameter, value)
        yield
    finally:
        for parameter, value in _USUAL.items():
            libc.mallopt(parameter, value)
        libc.malloc_trim(0)
        _in_use.release()


def _is_untuned_glibc() -> bool:
    tuned = "malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(
        name.startswith(("MALLOC_MMAP_", "MALLOC_TRIM_")) for name in os.environ
    )
    return not tuned and platform.libc_ver()[0] == "glibc"
