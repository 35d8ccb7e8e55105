"""Copies of data files on a node's own disk, so that each epoch spares the shared one."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bench.support import progress
from bench.support.arrays import digest

_folder: Path | None = None


@contextmanager
def copying_to(disk: str | None) -> Iterator[None]:
    """`disk` may name variables that only the node has. The copies end with the block."""
    global _folder
    if disk and not Path(disk := os.path.expandvars(disk)).is_dir():
        progress.warn(f"The profile's local_disk, {disk}, is no folder here. Nothing is copied.")
        disk = None
    if not disk:
        yield
        return
    with tempfile.TemporaryDirectory(dir=disk, ignore_cleanup_errors=True) as folder:
        _folder = Path(folder)
        try:
            yield
        finally:
            _folder = None


def nearby(path: Path) -> Path:
    """Its copy, made at the first call. If the disk is full, the file itself."""
    if _folder is None:
        return path
    if (copy := _folder / f"{digest(str(path))}-{path.name[-60:]}").exists():
        return copy
    partial = _folder / uuid.uuid4().hex
    with suppress(OSError):
        return Path(shutil.copyfile(path, partial)).replace(copy)
    partial.unlink(missing_ok=True)
    return path
