"""Reads group_DRO's MultiNLI token caches, which are pickles, without running pickled code.

`torch.load(weights_only=True)` is as safe, but its pure-Python reader takes minutes on them.
"""

import pickle
import zipfile
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from bench.data.text import TokenInputs
from bench.errors import BenchError
from bench.support.arrays import IntArray

_TOKEN_FIELDS = ("input_ids", "input_mask", "segment_ids")
_LEGACY_HEADERS = 3  # before the content come torch's magic number, version and platform


class _Row:
    """Stands in for `utils_glue.InputFeatures`."""

    __slots__ = ("label", "tokens")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.label = state["label_id"]
        self.tokens = [_packed(state[name]) for name in _TOKEN_FIELDS]


def _packed(values: list[Any]) -> "array[int]":
    # In place, because the reader keeps every list to the end: over a gigabyte in all.
    if not isinstance(values[0], array):
        values[:] = [array("H", values)]
    return values[0]


class _PlainDataReader(pickle.Unpickler):
    """A pickle can call only what `find_class` hands it, and this imports nothing."""

    def find_class(self, module: str, name: str) -> type[_Row]:
        if (module.rpartition(".")[2], name) != ("utils_glue", "InputFeatures"):
            raise pickle.UnpicklingError(f"it asks for {module}.{name}, which is never run")
        return _Row


def read_caches(paths: Sequence[Path]) -> tuple[TokenInputs, IntArray]:
    """The files' rows in order, and their labels."""
    tokens, labels = zip(*map(_read_cache, paths), strict=True)
    if len({part.shape[2] for part in tokens}) > 1:
        raise BenchError(f"The caches in {paths[0].parent} differ in width. Copy them again.")
    return TokenInputs(*np.concatenate(tokens, axis=1)), np.concatenate(labels)


def _read_cache(path: Path) -> tuple[IntArray, IntArray]:
    with path.open("rb") as file:
        try:
            rows = _content(file)
            if not rows:
                raise ValueError("it has no rows")
            tokens = [[row.tokens[field] for row in rows] for field in range(len(_TOKEN_FIELDS))]
            return np.array(tokens, np.uint16), np.array([row.label for row in rows], np.int64)
        except Exception as error:  # a damaged pickle can raise nearly anything
            raise BenchError(
                f"{path} is truncated or is not a MultiNLI token cache ({error}). Copy it again."
            ) from None


def _content(file: IO[bytes]) -> Any:
    is_zip = file.read(2) == b"PK"
    file.seek(0)
    if not is_zip:
        for _ in range(_LEGACY_HEADERS):
            _PlainDataReader(file).load()
        return _PlainDataReader(file).load()
    with zipfile.ZipFile(file) as archive:
        (name,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
        with archive.open(name) as member:
            return _PlainDataReader(member).load()
