"""Named arrays from .npz, .npy, .safetensors and torch's files. No code in them is ever run."""

import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bench.errors import BenchError
from bench.sources.formats import limits
from bench.support.arrays import Array

SUFFIXES = (".npz", ".pt", ".pth", ".safetensors")
_OBJECTS = "holds Python objects, which are never unpickled."


class HoldsObjects(BenchError):
    pass


def open_arrays(path: Path) -> dict[str, Callable[[], Array]]:
    """A function that reads each array, so that one without a use can stay unread."""
    readers = {".npz": _npz, ".npy": _npy, ".safetensors": _safetensors}

    def guarded(read: Callable[[], Any], name: str) -> Any:
        try:
            return read()
        except BenchError:
            raise
        except MemoryError:
            raise BenchError(f"{name} does not fit in memory. Keep fewer rows.") from None
        except Exception as error:  # a damaged file can raise nearly anything
            if "allow_pickle" in str(error):
                remedy = "Save it as numbers, or words as np.array(words, dtype=str)."
                raise HoldsObjects(f"{name} {_OBJECTS} {remedy}") from None
            raise BenchError(
                f"{name} is truncated or is not in the {path.suffix} format "
                f"({str(error)[:120]}). Copy or write it again."
            ) from None

    def named(name: str, read: Callable[[], Array]) -> Callable[[], Array]:
        return lambda: guarded(read, f"'{name}'" if name else "The file")

    guarded(lambda: _check_size(path), "The file")
    found = guarded(lambda: dict(readers.get(path.suffix.lower(), _torch)(path)), "The file")
    return {name: named(name, read) for name, read in found.items()}


def _check_size(path: Path) -> None:
    limits.check_bytes(path.stat().st_size, limits.ARRAY_BYTES)
    if path.suffix.lower() in (".npz", ".pt", ".pth") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(size, limits.ARRAY_BYTES, "Decompressed, the file")


_Readers = Iterator[tuple[str, Callable[[], Array]]]


def _npy(path: Path) -> _Readers:
    def read() -> Array:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    yield "", read


def _npz(path: Path) -> _Readers:
    def reader(member: str) -> Callable[[], Array]:
        def read() -> Array:
            with zipfile.ZipFile(path) as archive, archive.open(member) as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        return read

    with zipfile.ZipFile(path) as archive:
        yield from ((name.removesuffix(".npy"), reader(name)) for name in archive.namelist())


def _safetensors(path: Path) -> _Readers:
    from safetensors.torch import load_file

    return _tensors("", load_file(path))


def _torch(path: Path) -> _Readers:
    import torch

    try:
        return _tensors("", torch.load(path, map_location="cpu", weights_only=True))
    except pickle.UnpicklingError:
        raise BenchError(
            f"The file is damaged, or {_OBJECTS} NumPy arrays count as such: save a dictionary of "
            "tensors, numbers and strings, or use np.savez."
        ) from None


def _tensors(name: str, content: Any) -> _Readers:
    """{"train": {"x": ...}} is train_x."""
    if isinstance(content, Mapping):
        for key, value in content.items():
            yield from _tensors(f"{name}_{key}" if name else str(key), value)
    else:
        yield name, lambda: _as_array(content)


def _as_array(content: Any) -> Array:
    import torch

    if not isinstance(content, torch.Tensor):
        return np.array(content)
    narrow = content.is_floating_point() and content.itemsize < 4  # NumPy has no bfloat16
    return (content.float() if narrow else content).to_dense().numpy(force=True)
