"""Unpacks a compressed table into a temporary file, which every reader can then seek in."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from bench.errors import BenchError
from bench.sources.formats import limits
from bench.sources.formats.sheet import listing

_CHUNK = 2**22
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def _only_file(names: list[str]) -> str:
    """macOS adds hidden files to an archive."""
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise BenchError(
            f"The archive holds {len(names)} files ({listing(names)}), not one. Unpack it, and "
            "give the table or the folder."
        )
    return names[0]


@contextmanager
def _open_zip(path: Path) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive:
        name = _only_file([own.filename for own in archive.infolist() if not own.is_dir()])
        limits.check_unpacked(archive.getinfo(name).file_size, path.stat().st_size)
        with archive.open(name) as member:
            yield member


@contextmanager
def _open_tar(path: Path) -> Iterator[Any]:
    with tarfile.open(path, "r:") as archive:
        yield archive.extractfile(_only_file([own.name for own in archive if own.isfile()]))


def _open_zstd(path: Path) -> Any:
    import pyarrow

    return pyarrow.input_stream(path.open("rb"), compression="zstd")


_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstd,
    b"PK\x03\x04": _open_zip,
}


def unpack(path: Path, start: bytes, destination: Path) -> bool:
    """False if `start`, the file's first bytes, shows that it is not packed."""
    opener = next((own for mark, own in _OPENERS.items() if start.startswith(mark)), None)
    if opener is None and start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start[:257]:
        opener = _open_tar
    if opener is None:
        return False
    packed = path.stat().st_size
    with destination.open("wb") as unpacked:
        for chunk in _chunks(opener, path):
            unpacked.write(chunk)
            limits.check_unpacked(unpacked.tell(), packed)
    return True


def _chunks(opener: Callable[[Path], Any], path: Path) -> Iterator[bytes]:
    try:
        with opener(path) as source:
            while chunk := source.read(_CHUNK):
                yield chunk
    except (*_DAMAGE, RuntimeError) as error:  # the last is zipfile's answer to a password
        raise BenchError(
            f"The compressed file is truncated, damaged or protected ({error}). Copy it again, "
            "or unpack it."
        ) from None
