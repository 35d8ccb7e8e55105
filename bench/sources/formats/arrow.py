"""Parquet, Feather and Arrow files, with the class names and images of Hugging Face's datasets."""

import json
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bench.errors import BenchError
from bench.sources.formats import limits
from bench.sources.formats.sheet import Sheet, Stored
from bench.support.arrays import Array

_PANDAS_INDEX = re.compile(r"__index_level_[0-9]+__")


def read_arrow(path: Path, start: bytes, table: Any = None) -> Sheet:
    """`table` is the file's, if another library has read it."""
    stored, nested = [], {}
    try:
        table = _read_table(path, start) if table is None else table
        limits.check_shape(table.num_rows, table.num_columns)
        described = json.loads((table.schema.metadata or {}).get(b"huggingface", "{}"))
        features = described.get("info", {}).get("features") or {}
        for top, column in zip(table.column_names, table.columns, strict=True):
            for name, values in _flattened(top, _with_class_names(column, features.get(top))):
                if not _is_plain(values):
                    nested[name] = values
                    continue
                typed = pa.types.is_floating(values.type) or pa.types.is_decimal(values.type)
                name = "" if _PANDAS_INDEX.fullmatch(name) else name
                stored.append(Stored(name, partial(_as_text, values), typed))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise BenchError(
            f"The file is truncated or damaged ({str(error)[:120]}). Copy or write it again."
        ) from None
    return Sheet(stored, range(1, table.num_rows + 1), nested=nested)


def _read_table(path: Path, start: bytes) -> Any:
    if not start.startswith(b"PAR1"):
        reader = pa.ipc.open_file if start.startswith(b"ARROW1") else pa.ipc.open_stream
        return reader(pa.memory_map(str(path))).read_all()
    with path.open("rb") as source, pq.ParquetFile(source) as file:
        about = file.metadata
        limits.check_shape(about.num_rows, about.num_columns)
        size = sum(about.row_group(part).total_byte_size for part in range(about.num_row_groups))
        limits.check_bytes(size, limits.TABLE_BYTES, "Decompressed, the file")
        return file.read(use_threads=False)


def _with_class_names(column: Any, feature: Any) -> Any:
    """A ClassLabel is stored as its place among the names, and as -1 where it is unknown."""
    names = feature.get("names") if isinstance(feature, dict) else None
    if not (isinstance(names, list) and pa.types.is_integer(column.type)):
        return column
    return pc.take(pa.array(names), pc.if_else(pc.less(column, 0), None, column))


def _flattened(name: str, column: Any) -> Iterator[tuple[str, Any]]:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if not pa.types.is_struct(column.type):
        yield name, column
        return
    parts = dict(zip((part.name for part in column.type), column.flatten(), strict=True))
    if parts.keys() == {"bytes", "path"}:  # an Image
        yield name, parts["path" if parts["bytes"].null_count == len(column) else "bytes"]
        return
    for inner, values in parts.items():
        yield from _flattened(f"{name}.{inner}", values)


def _is_plain(values: Any) -> bool:
    """Bytes are plain if they are all text. Of other types, one value tells."""
    try:
        (values if holds_bytes(values) else values[:1]).cast(pa.large_string())
    except pa.ArrowException:
        return False
    return True


def _as_text(values: Any) -> list[str]:
    if pa.types.is_float32(values.type) or pa.types.is_float64(values.type):
        values = pc.if_else(pc.is_nan(values), None, values)
    return values.cast(pa.large_string()).fill_null("").to_numpy().tolist()


def holds_bytes(values: Any) -> bool:
    return pa.types.is_binary(values.type) or pa.types.is_large_binary(values.type)


def as_matrix(name: str, values: Any) -> Array:
    """A column of equally long lists of numbers."""
    try:
        lengths = pc.list_value_length(values)
        if not lengths.null_count and len(pc.unique(lengths)) == 1:
            return np.array(pc.list_flatten(values).to_numpy()).reshape(len(values), -1)
    except pa.ArrowException:
        pass
    raise BenchError(
        f"Column '{name}' does not hold equally many numbers in every row. Check data.embeddings."
    )
