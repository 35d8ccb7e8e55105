"""Hashes of many files, kept on disk so that a file is read again only once it has been written."""

import hashlib
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.support.files import DamagedFile, path_digest, read_arrays, write_arrays

# A second write within one tick of the file system's clock would leave a file's times alone.
_TICK_SECONDS = 0.05
_COARSE_TICK_SECONDS = 2.0


class Content(NamedTuple):
    size: int  # 0 for a missing file
    hash: str
    written: float = 0


@contextmanager
def trusting_memory(trusts: bool) -> Iterator[None]:
    """For a job that reads only cached features, and so need not ask about each file."""
    before, FileHashes.trusts = FileHashes.trusts, trusts
    try:
        yield
    finally:
        FileHashes.trusts = before


class FileHashes:
    trusts = False

    def __init__(self, memory: Path | None) -> None:
        self._memory, self._has_news = memory, False
        self._known: dict[bytes, tuple[bytes, bytes]] = {}  # path -> its status, and its hash
        self._sizes: dict[bytes, tuple[float, float]] = {}  # path -> its size, and its date
        if memory is not None:
            with suppress(OSError, DamagedFile, KeyError):
                stored = read_arrays(memory)
                self._known = {
                    path: (status, own) for path, status, own in stored["files"].tolist()
                }
                self._sizes = dict(
                    zip(self._known, map(tuple, stored["sizes"].tolist()), strict=True)
                )

    def of(self, file: Path) -> Content:
        """May be called from several threads."""
        now, name = time.time(), _short(os.fsencode(file))
        if self.trusts and (sizes := self._sizes.get(name, (0, 0)))[0]:
            return Content(int(sizes[0]), self._known[name][1].decode(), sizes[1])
        try:
            status = file.stat()
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return Content(0, "")
        if not stat.S_ISREG(status.st_mode):
            return Content(0, "")
        # No program can set ctime, so it also shows an edit that kept the size and the date.
        stamp = _short(f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}".encode())
        known_stamp, content = self._known.get(name, (b"", b""))
        if known_stamp != stamp:
            content = path_digest(file).encode()
            tick = _TICK_SECONDS if status.st_ctime % 1 else _COARSE_TICK_SECONDS
            if now - status.st_ctime > tick:
                self._known[name], self._has_news = (stamp, content), True
        sizes = (
            (status.st_size, status.st_mtime)
            if self._known.get(name) == (stamp, content)
            else (0, 0)
        )
        if self._sizes.get(name, (0, 0)) != sizes:
            self._sizes[name], self._has_news = sizes, True
        return Content(status.st_size, content.decode(), status.st_mtime)

    def save(self) -> None:
        if self._memory is not None and self._has_news:
            rows = [(name, *known) for name, known in self._known.items()]
            sizes = [self._sizes.get(name, (0, 0)) for name in self._known]
            with suppress(OSError):  # without it, the next command is only slower
                write_arrays(self._memory, {"files": np.array(rows), "sizes": np.array(sizes)})


def _short(text: bytes) -> bytes:
    return hashlib.sha256(text).hexdigest()[:16].encode()
