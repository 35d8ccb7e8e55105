"""Texts and image paths in memory, as inputs."""

import base64
import io
from collections.abc import Iterable, Mapping, Set
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from bench.api.arguments import without_torch
from bench.data.images import ImageInputs
from bench.data.pixels import image_suffixes, to_rgb
from bench.data.text import TextInputs
from bench.errors import InvalidData
from bench.inputs import Inputs
from bench.support.arrays import Array


def rows_or_media(rows: Any, model: object) -> Any:
    """A DataFrame or features as they are, and texts or paths of images as `Inputs`."""
    rows = without_torch(rows)
    if isinstance(rows, str | dict) or not hasattr(rows, "__len__") or hasattr(rows, "toarray"):
        raise InvalidData("Give X as a DataFrame, a dense array, or a list of texts or of paths.")
    if hasattr(rows, "columns") or np.asarray(list(rows[:1])).dtype.kind not in "OU":
        if model is not None:
            raise InvalidData("model reads texts or images, and X holds neither. Drop it.")
        return rows
    suffixes = tuple(image_suffixes())
    if sum(str(row).lower().endswith(suffixes) for row in rows) < len(rows) / 2:
        return as_texts(rows)
    images = ImageInputs(Path(), as_paths(rows)).as_shown(None)
    images.digest()  # names all the missing files at once
    return images


def example(inputs: Inputs, row: int, side: int | None = None) -> dict[str, Any]:
    """A row as a page shows it. With `side`, an image is shown whole, at that size."""
    if side and isinstance(inputs, ImageInputs):
        image = ImageOps.contain(to_rgb(inputs.open(row)), (side, side))
    elif isinstance(preview := inputs.preview(row), np.ndarray):
        image = Image.fromarray(preview)
    else:
        return {"row": row, "text": preview or ""}
    image.save(file := io.BytesIO(), "JPEG", quality=85)
    return {"row": row, "image": base64.b64encode(file.getvalue()).decode()}


def as_texts(rows: Iterable[Any], texts_a_row: int | None = None) -> TextInputs:
    table = _as_table(rows)
    fits = table.shape[1] in ((1, 2) if texts_a_row is None else (texts_a_row,))
    wrong = [row for row, own in enumerate(table) if not all(isinstance(t, str) for t in own)]
    if wrong or not fits:
        forms = {1: "one string", 2: "a pair of strings", None: "one string or a pair of strings"}
        row = wrong[0] if wrong else 0
        raise InvalidData(
            f"This model reads {forms[texts_a_row]} a row, and row {row} (from 0) is "
            f"{table[row].tolist()!r:.80}."
        )
    texts = TextInputs(*table.T)
    texts.digest()  # finds what a tokenizer would reject
    return texts


def as_paths(rows: Iterable[Any]) -> Array:
    table = _as_table(rows)
    for row, own in enumerate(table):
        if len(own) != 1 or not isinstance(own[0], str | PathLike):
            raise InvalidData(
                f"This model reads paths of image files, and row {row} (from 0) is not one."
            )
    return np.array([fspath(path) for path in table[:, 0]])


def _as_table(rows: Iterable[Any]) -> Array:
    if isinstance(rows, str | PathLike) or not isinstance(rows, Iterable):
        raise InvalidData("Give the model a list of one or more rows.")
    if isinstance(rows, Mapping | Set):
        raise InvalidData(f"Give the rows as a list, and not as a {type(rows).__name__}.")
    if hasattr(rows, "to_pylist"):  # Arrow's
        rows = rows.to_pandas()  # type: ignore[attr-defined]
    # A DataFrame would yield its columns' names.
    listed = rows.to_numpy().tolist() if hasattr(rows, "to_numpy") else list(rows)
    if not listed:
        raise InvalidData("Give the model a list of one or more rows.")
    cells = [list(row) if isinstance(row, list | tuple | np.ndarray) else [row] for row in listed]
    table = np.full((len(cells), max(map(len, cells))), None)
    for row, own in enumerate(cells):
        for column, cell in enumerate(own):
            table[row, column] = cell
    return table
