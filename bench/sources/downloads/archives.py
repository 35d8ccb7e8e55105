"""Unpacks .zip and .tar.gz archives, and never writes outside the folder given."""

import gzip
import tarfile
import zipfile
import zlib
from pathlib import Path

from bench.errors import BenchError
from bench.support.files import DamagedFile


def unpack(archive: Path, folder: Path) -> None:
    with archive.open("rb") as file:
        is_zip = file.read(2) == b"PK"
    try:
        if is_zip:
            with zipfile.ZipFile(archive) as content:
                content.extractall(folder)  # drops ".." and leading slashes, and makes no links
        else:
            _unpack_tar(archive, folder)
    except (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise DamagedFile(f"the archive is damaged or unsafe ({error})") from None


def _unpack_tar(archive: Path, folder: Path) -> None:
    if not hasattr(tarfile, "data_filter"):
        raise BenchError("Unpacking archives safely needs Python 3.11.4 or later. Upgrade Python.")
    with gzip.open(archive) as stream:
        with tarfile.open(fileobj=stream, mode="r|") as content:
            content.extractall(folder, filter="data")
        while stream.read(1 << 20):  # gzip checks its CRC only at the very end
            pass
