"""Assembles a user's table of features, image paths or text into a dataset."""

import os
import unicodedata
from pathlib import Path

import numpy as np

from bench.data import Data, Split
from bench.data.groups import membership
from bench.data.images import ImageInputs
from bench.data.text import TextInputs
from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs
from bench.sources.tables.encoding import TableEncoding
from bench.sources.tables.features import FeatureReader
from bench.sources.tables.file import Column
from bench.sources.tables.labels import read_labels
from bench.sources.tables.params import TableParams
from bench.sources.tables.roles import assign_roles, open_table
from bench.sources.tables.splits import SPLITS, TEST, TRAIN, VAL
from bench.sources.tables.values import Warn
from bench.support import progress
from bench.support.arrays import IntArray

_PATHS_TRIED = 50


def load_table(path: Path, root: Path, params: TableParams) -> tuple[Data, TableEncoding | None]:
    """The data, and for a table of features, how its columns became them."""

    def warn(message: str) -> None:
        progress.warn(f"{path.name}: {message}")

    sheet = open_table(path, params)
    roles = assign_roles(sheet, params, warn)
    labels = read_labels(sheet, params, roles.split, warn)
    inputs: Inputs
    encoding, leaks = None, []
    if roles.image is not None:
        inputs = _images(sheet[roles.image], [path.parent, root])
    elif params.text:
        inputs = TextInputs(*(_text(sheet[name]) for name in params.text))
    else:
        reader = FeatureReader(sheet, params, labels.y, labels.parts == TRAIN, warn)
        x, encoding = reader.read(roles.features)
        inputs, leaks = ArrayInputs(x), reader.leaks
    naming = [sheet[name] for name in dict.fromkeys((roles.id, roles.image)) if name is not None]
    for column in naming:
        _check_apart(column, labels.parts, leaks.append)
    for leak in leaks:
        warn(leak)
    ids = np.array(naming[0].cells) if naming else np.arange(len(sheet))

    def split(code: int) -> Split:
        rows = np.flatnonzero(labels.parts == code)
        groups = labels.groups[rows]
        if (groups < 0).any():
            return Split(inputs.take(rows), labels.y[rows], ids=ids[rows])
        members = membership(groups, len(labels.group_names))
        return Split(inputs.take(rows), labels.y[rows], members, groups, ids[rows])

    splits = split(TRAIN), split(VAL), split(TEST)
    names = labels.class_names, labels.group_names
    return Data(*splits, *names, warnings=tuple(leaks), label_keys=labels.keys), encoding


def _text(column: Column) -> list[str]:
    if not any(column.cells):
        raise BenchError(f"Column '{column.name}' is empty in every row. Check data.text.")
    return [unicodedata.normalize("NFC", cell).replace("\xa0", " ") for cell in column.cells]


def _images(column: Column, folders: list[Path]) -> ImageInputs:
    """Paths start from the first folder, unless the other holds more of a sample of them."""
    if "" in column.cells:
        row = column.cells.index("")
        raise BenchError(f"{column.describe(row)}. Give the image's path, or delete the row.")
    sample = column.cells[:: len(column.cells) // _PATHS_TRIED + 1]
    found = {
        folder: sum(_is_file(folder / _as_stored(folder, name)) for name in sample)
        for folder in folders
    }
    folder = max(found, key=found.__getitem__)
    if not found[folder]:
        raise BenchError(
            f"{column.describe(0)}, but no such image is in {' or '.join(map(str, found))}. Give "
            "the images' folder with --data-root, or set data.image=none if these are not images."
        )
    return ImageInputs(folder, np.array([_as_stored(folder, name) for name in column.cells]))


def _as_stored(folder: Path, name: str) -> str:
    """The spelling on this disk of a path that was written on Windows or macOS."""
    if name.isascii() and "\\" not in name:
        return name
    slashed = name.replace("\\", "/")
    forms = (name, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed))
    spellings = (os.fsdecode(form.encode()) for form in forms)  # UTF-8 under any locale
    return next((spelling for spelling in spellings if _is_file(folder / spelling)), name)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # a name too long to be a path, or a folder closed to this user
        return False


def _check_apart(column: Column, parts: IntArray, warn: Warn) -> None:
    first_row: dict[str, int] = {}
    for row, cell in enumerate(column.cells):
        first = first_row.setdefault(cell, row)
        if cell and first != row and parts[first] != parts[row]:
            warn(
                f"{column.describe(row)} in {SPLITS[parts[row]]}, as line {column.lines[first]} "
                f"does in {SPLITS[parts[first]]}. If they are one example, scores are too high: "
                "keep its rows in one split."
            )
            return
