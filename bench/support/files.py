"""Atomic writes and versioned, pickle-free formats."""

import errno
import hashlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from bench.errors import BenchError
from bench.support.arrays import Array, digest

FORMAT = 1


class DamagedFile(BenchError):
    """A file that cannot be read whole. If it is one of ours, it can be made again."""


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def check_format(version: Any, path: Path) -> None:
    if version is None:
        raise DamagedFile(f"{path} has no format version.")
    if not isinstance(version, int):
        raise DamagedFile(f"{path} has the format {version!r}, which is not a whole number.")
    if version > FORMAT:
        raise BenchError(
            f"{path} has format {version}, and this release reads up to {FORMAT}. Upgrade bench."
        )


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, **content}, indent=1, allow_nan=False)
    with atomic(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise DamagedFile(f"{path} is damaged ({error}).") from None
    check_format(content.get("format") if isinstance(content, dict) else None, path)
    return content


def write_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    content: dict[str, Any] = {"format": np.array(FORMAT), **arrays}
    if any(np.asarray(array).dtype.hasobject for array in content.values()):
        raise TypeError(f"{path.name} would need a pickle: convert object arrays first")
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **content)


def read_npz(path: Path) -> dict[str, Array]:
    """Every array of any .npz file, without unpickling."""
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            for member in archive.namelist():
                with archive.open(member) as file:
                    arrays[member.removesuffix(".npy")] = np.lib.format.read_array(file)
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError) as error:
        raise DamagedFile(
            f"{path} is truncated or is not an .npz file ({error}). Copy or write it again."
        ) from None
    return arrays


def read_arrays(path: Path) -> dict[str, Array]:
    """What `write_arrays` wrote."""
    arrays = read_npz(path)
    check_format(arrays.pop("format", np.array(None)).item(), path)
    return arrays


def path_digest(path: Path) -> str:
    """Identifies the content of a file, or of the files directly in a folder."""
    if path.is_dir():
        files = sorted(file for file in path.iterdir() if file.is_file())
        return digest({file.name: path_digest(file) for file in files})
    status = path.stat()
    return _file_digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=256)
def _file_digest(path: Path, *_changes_with_content: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def check_new_file(path: Path | None) -> None:
    if path and path.exists():
        raise BenchError(f"{path} already exists. Name a new file.")
