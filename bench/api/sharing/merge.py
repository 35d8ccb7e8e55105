"""Adds the runs of a pack or of another store. It runs no code, and overwrites nothing."""

import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

import numpy as np

from bench.api.sharing.pack import EXTRAS
from bench.api.sharing.verify import faults_of
from bench.errors import BenchError
from bench.store.config import Run
from bench.store.results import PREDICTIONS, RESULT, Result, Store
from bench.support.files import atomic

MOST_FILES = 1_000_000
MOST_BYTES = 8 << 30  # unpacked, in all
MOST_BYTES_A_FILE = 512 << 20  # likewise; also of the arrays inside one .npz file
_MEMBER = re.compile(r"(?:[\w][\w.-]*/){1,3}\w[\w.-]*\.(?:json|npz)", re.ASCII)


@dataclass
class Merged:
    added: int = 0
    present: int = 0
    refused: list[str] = field(default_factory=list)  # each with its reason


def merge(source: Path, store: Store) -> Merged:
    merged = Merged()
    with _opened(source) as other:
        try:
            files = list(other.root.glob(f"[!_]*/*/*/{RESULT}"))
            results, requests = list(other.results()), list(other.requests())
        except (TypeError, ValueError, AttributeError) as error:
            raise BenchError(f"{source} holds a file that no release wrote: {error}") from None
        if not files:
            raise BenchError(f"{source} holds no runs. Give a pack, or a folder that was an --out.")
        unread = set(files) - {result.folder / RESULT for result in results}
        merged.refused += [f"{own.relative_to(other.root)}: it is damaged." for own in unread]
        for result in results:
            if reason := _add(result, store, merged):
                merged.refused.append(f"{result.folder.relative_to(other.root)}: {reason}")
            for code in () if reason else (result.config.code or {}).values():
                if not store.code(code) and (texts := other.code(code)):
                    store.record_code(code, texts)
        for request in requests:
            if not any(store.result(own, seed) for own in request.trials for seed in request.seeds):
                continue
            store.record_request(request)
            if not store.space(request) and (space := other.space(request)):
                store.record_space(request, space)
    return merged


def _add(result: Result, store: Store, merged: Merged) -> str | None:
    """Why not, if it is refused. Its place follows from its content, never from a name in it."""
    files = [path for path in result.folder.iterdir() if EXTRAS.fullmatch(path.name)]
    files += [result.folder / PREDICTIONS, result.folder / RESULT]  # the last makes it finished
    if type(result.seed) is not int or any(own.is_symlink() or not own.is_file() for own in files):
        return "a file or its seed is missing, or a file is a link."
    if any(map(_is_too_large, files)):
        return f"a file holds over {MOST_BYTES_A_FILE >> 20} MiB."
    if faults := faults_of(result):
        return faults[0]
    with store.lock(Run(result.config, result.seed, "", "", None)):
        if (ours := store.result(result.config, result.seed)) is None:
            for path in files:
                with atomic(store.folder(result.config, result.seed) / path.name) as temporary:
                    shutil.copyfile(path, temporary)
            merged.added += 1
        elif _agree(ours, result):
            merged.present += 1
        else:
            return "the store has this run with other predictions, and keeps its own."
    return None


def _agree(ours: Result, theirs: Result) -> bool:
    first, second = (own.predictions()["test"] for own in (ours, theirs))
    scores = (own.content["val"]["groups"] for own in (ours, theirs))
    return np.array_equal(first, second) and next(scores) == next(scores)


def _is_too_large(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return path.stat().st_size > MOST_BYTES_A_FILE
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist()) > MOST_BYTES_A_FILE


@contextmanager
def _opened(source: Path) -> Iterator[Store]:
    if source.is_dir():
        yield Store(source)
        return
    if not source.exists():
        raise BenchError(f"There is no file or folder {source}. Check the path.")
    with tempfile.TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(source) as archive:
                archive.extractall(folder, _checked(archive, source))
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise BenchError(f"{source} is damaged, or is no pack: {error}") from None
        yield Store(Path(folder))


def _checked(archive: zipfile.ZipFile, source: Path) -> list[zipfile.ZipInfo]:
    """zipfile unpacks no more than a member declares, so the declared sizes bind."""
    members = [own for own in archive.infolist() if not own.is_dir()]
    for member in members:
        if not _MEMBER.fullmatch(member.filename) or ".." in PurePosixPath(member.filename).parts:
            raise BenchError(f"{source} holds {member.filename!r}, which no pack does.")
    sizes = [own.file_size for own in members]
    if len(sizes) > MOST_FILES or sum(sizes) > MOST_BYTES or max([0, *sizes]) > MOST_BYTES_A_FILE:
        raise BenchError(
            f"{source} is too large. A pack unpacks to at most {MOST_BYTES >> 30} GiB in "
            f"{MOST_FILES:,} files, of {MOST_BYTES_A_FILE >> 20} MiB each."
        )
    return members
