"""A model's classes and probabilities for a file or a folder, a block of rows at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bench.api.model import Model
from bench.data.pixels import image_suffixes
from bench.data.text import TextInputs
from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs
from bench.predictor import softmax
from bench.sources.formats.files import read_file
from bench.sources.formats.folders import visible_files
from bench.sources.formats.sheet import Reading, Sheet
from bench.sources.tables.encoding import TableEncoding, encode
from bench.sources.tables.inputs import image_files, read_text
from bench.sources.tables.params import AUTO, TableParams
from bench.support import progress
from bench.support.arrays import IntArray

_ROWS_A_BLOCK = 2048
_KEYS = ("text", "image", "id", "encoding", "sheet", "image_suffix")
Block = Callable[[IntArray], Inputs]  # from the rows' positions


def predictions(model: Model, path: Path, settings: Mapping[str, Any]) -> Iterator[list[Any]]:
    """A header, and then a line for each row."""
    for key in settings.keys() - set(_KEYS):
        raise BenchError(f"predict does not use data.{key}. It takes: {', '.join(_KEYS)}.")
    ids, block = _rows(model, path, settings)
    with progress.track("predicting", len(ids)) as advance:
        for start in range(0, len(ids), _ROWS_A_BLOCK):
            rows = np.arange(start, min(start + _ROWS_A_BLOCK, len(ids)))
            classes, logits = model.outputs(block(rows))
            chances = np.empty((len(rows), 0)) if logits is None else softmax(logits)
            if not start:
                yield [
                    "id",
                    "predicted",
                    *(f"p_{n}" for n in model.class_names[: chances.shape[1]]),
                ]
            for row, label, own in zip(rows.tolist(), classes, chances, strict=True):
                yield [ids[row], model.class_names[label], *(f"{p:.6g}" for p in own)]
            advance(len(rows))


def _rows(model: Model, path: Path, settings: Mapping[str, Any]) -> tuple[Sequence[Any], Block]:
    if not path.exists():
        raise BenchError(f"There is no file or folder {path}. Check the path.")
    reads, params = model.reads, TableParams.parse(settings, "data")
    if reads["form"] == "array" and reads["encoding"] is None:
        return _of_array(model, path)
    if path.is_dir():
        suffixes = {"images": tuple(image_suffixes()), "text": (".txt",)}.get(reads["form"], ())
        files = sorted("/".join(own) for own in visible_files(path))
        if not (names := [name for name in files if name.lower().endswith(suffixes)]):
            raise BenchError(f"{path} holds no files that this model reads. Give it a table.")
        if len(names) < len(files):
            progress.warn(f"{len(files) - len(names):,} other file(s) in {path} are not read.")
        read = _file_text if reads["form"] == "text" else str
        return names, lambda rows: model.inputs([read(path / names[row]) for row in rows])
    encoding = TableEncoding.from_json(reads["encoding"]) if reads["form"] == "array" else None
    image = "filename" if params.image in (AUTO, None) else params.image
    if encoding:
        needed = [own.name for own in encoding.columns]
    else:
        needed = (
            list(params.text or reads.get("columns") or ["text"])
            if reads["form"] == "text"
            else [image]
        )
    sheet = read_file(path, Reading(progress.warn, needed, params.encoding, params.sheet))
    named = [n for n in ("id", image) if n in sheet] if params.id == AUTO else [params.id]
    ids = sheet[named[0]].cells if named and named[0] else range(len(sheet))
    if encoding:
        return ids, _of_columns(encoding, sheet)
    if reads["form"] == "text":
        if len(needed) != reads["texts_a_row"]:
            raise BenchError(
                f"This model reads {reads['texts_a_row']} text(s) a row. Set data.text."
            )
        return ids, TextInputs(*(read_text(sheet[name]) for name in needed)).take
    images = image_files(sheet[image], params.image_suffix or "", [path.parent])
    return ids, replace(images, view=reads["view"], levels=reads.get("levels")).take


def _of_columns(encoding: TableEncoding, sheet: Sheet) -> Block:
    """Every cell is checked before any row is written."""
    values = [
        (replace(own, decimal=".") if column.typed else own).read(column, progress.warn)
        for own in encoding.columns
        for column in [sheet[own.name]]
    ]

    def block(rows: IntArray) -> Inputs:
        x = np.empty((len(rows), sum(own.width for own in encoding.columns)), np.float32)
        encode(encoding.columns, (own[rows] for own in values), x)
        return ArrayInputs(x)

    return block


def _of_array(model: Model, path: Path) -> tuple[Sequence[Any], Block]:
    try:
        x = np.lib.format.open_memmap(path, "r")
    except (ValueError, IsADirectoryError):
        raise BenchError("This model reads arrays, so give it a .npy file of numbers.") from None
    model.inputs(np.atleast_1d(x)[:1])
    return range(len(x)), lambda rows: model.inputs(x[rows])


def _file_text(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig")
    except UnicodeDecodeError:
        raise BenchError(f"{path} is not UTF-8 text. Save it as that.") from None
