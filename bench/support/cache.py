"""Folders that are built once, under a lock, and checked before every use."""

import shutil
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bench.support import progress
from bench.support.arrays import settings_digest
from bench.support.files import DamagedFile, path_digest, read_json, write_json
from bench.support.locks import locked

_MANIFEST = "manifest.json"
# Files for resuming a build start with this, and are dropped when it ends.
RESUME = "resume"


@dataclass(frozen=True)
class Cache:
    root: Path
    _built: list[float] = field(default_factory=list, compare=False)  # seconds of each build

    def folder(self, kind: str, key: Mapping[str, Any]) -> Path:
        return self.root / f"{kind}-{settings_digest(key)}"

    def has(self, kind: str, key: Mapping[str, Any]) -> bool:
        """Whether `get` would build nothing."""
        return _intact(self.folder(kind, key))

    def get(self, kind: str, key: Mapping[str, Any], build: Callable[[Path], None]) -> Path:
        """The entry's folder. If it is missing or damaged, `build` fills a folder first.

        An interrupted build is handed the same folder again, so it can resume.
        """
        folder = self.folder(kind, key)
        if _intact(folder):
            return folder
        with locked(self.root / "locks" / folder.name, f"the cache entry {folder.name}"):
            if _intact(folder):
                return folder
            if folder.exists():
                progress.warn(f"The cache entry {folder} is damaged; building it again.")
                shutil.rmtree(folder)
            partial = folder.with_suffix(".partial")
            if not _intact(partial):
                partial.mkdir(exist_ok=True)
                _seal(partial, key, self._timed(build, partial))
            for leftover in filter(_is_leftover, partial.iterdir()):
                leftover.unlink()
            partial.rename(folder)
        return folder

    def seconds(self, kind: str, key: Mapping[str, Any]) -> float | None:
        """How long the entry took to build, without other entries. None if that was resumed."""
        try:
            return read_json(self.folder(kind, key) / _MANIFEST).get("seconds")
        except (FileNotFoundError, DamagedFile):
            return None

    def _timed(self, build: Callable[[Path], None], partial: Path) -> float | None:
        resumed, started, before = any(partial.iterdir()), time.perf_counter(), sum(self._built)
        build(partial)
        self._built.append(time.perf_counter() - started - (sum(self._built) - before))
        return None if resumed else self._built[-1]


def _is_leftover(file: Path) -> bool:
    return file.name.startswith((".", RESUME))


def _seal(folder: Path, key: Mapping[str, Any], seconds: float | None) -> None:
    files = {
        file.name: {"bytes": file.stat().st_size, "sha256": path_digest(file)}
        for file in sorted(folder.iterdir())
        if file.name != _MANIFEST and not _is_leftover(file)
    }
    write_json(folder / _MANIFEST, {"key": key, "files": files, "seconds": seconds})


def _intact(folder: Path) -> bool:
    try:
        return all(
            (folder / name).stat().st_size == file["bytes"]
            and path_digest(folder / name) == file["sha256"]
            for name, file in read_json(folder / _MANIFEST)["files"].items()
        )
    except (FileNotFoundError, NotADirectoryError, DamagedFile, KeyError):
        return False
