"""JSON lines, or one JSON list of rows.

Python's parser keeps each number as it is written; pandas and Arrow round or retype columns.
"""

import json
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

from bench.errors import BenchError
from bench.sources.formats import limits
from bench.sources.formats.sheet import Sheet, Stored, Warn, listing
from bench.sources.formats.text import TextFile


class _Number(str):
    """A JSON number with a fraction, which no decimal comma can be part of."""

    __slots__ = ()


def _flat_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in pairs:
        inner = value if isinstance(value, dict) else {None: value}
        for tail, own in inner.items():
            if flat.setdefault(key if tail is None else f"{key}.{tail}", own) != own:
                raise ValueError(f"the key '{key}' has two values")
    return flat


_DECODER = json.JSONDecoder(
    parse_float=_Number,
    parse_int=str,
    parse_constant=lambda word: "" if word == "NaN" else word,
    object_pairs_hook=_flat_object,
)


def read_json_rows(file: TextFile, warn: Warn) -> Sheet:
    is_list = next(filter(str.strip, file.lines())).lstrip().startswith("[")
    columns: dict[str, list[Any]] = {}
    lines: list[int] = []
    uses: Counter[str] = Counter()
    noun = "Row" if is_list else "Line"
    for line, row in _rows(file, is_list):
        if not isinstance(row, dict):
            raise BenchError(f'{noun} {line} is no JSON object. Write rows as {{"y": 1, ...}}.')
        for name, value in row.items():
            values = columns.setdefault(name, [])
            if len(values) < len(lines):
                limits.check_shape(len(lines), len(columns))
                values += [None] * (len(lines) - len(values))
            values.append(value)
        lines.append(line)
        uses.update(row.keys())
    if partial_keys := [name for name, count in uses.items() if count < len(lines)]:
        warn(f"Only some rows have the key {listing(partial_keys)}. In the others it is missing.")
    stored, nested = [], {}
    for name, values in columns.items():
        values += [None] * (len(lines) - len(values))
        kinds = set(map(type, values))
        if list in kinds:
            nested[name] = _as_vectors(values)
        else:
            stored.append(Stored(name, partial(map, _as_text, values), _Number in kinds))
    return Sheet(stored, lines, noun, nested=nested)


def _rows(file: TextFile, is_list: bool) -> Iterator[tuple[int, Any]]:
    line = 1
    try:
        if is_list:
            yield from enumerate(_DECODER.decode("".join(file.lines())), 1)
            return
        for line, text in enumerate(file.lines(), 1):
            if text.strip():
                yield line, _DECODER.decode(text.rstrip())
    except (ValueError, RecursionError) as error:
        line += getattr(error, "lineno", 1) - 1
        raise BenchError(
            f"Line {line} is not valid JSON ({getattr(error, 'msg', error)}). Write one object a "
            "line, or one list of objects."
        ) from None


def _as_text(value: Any) -> str:
    return "" if value is None else str(value)


def _as_vectors(values: list[Any]) -> Any:
    """Lists of numbers as an Arrow array, or only nulls if they are lists of anything else."""
    import pyarrow as pa

    try:
        if not all(isinstance(cell, str) for cell in chain.from_iterable(filter(None, values))):
            raise TypeError
        return pa.chunked_array([pa.array([own and list(map(float, own)) for own in values])])
    except (TypeError, ValueError):
        return pa.chunked_array([pa.nulls(len(values))])
