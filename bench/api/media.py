"""Texts and images in memory, as inputs."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence, Set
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
    first = None if hasattr(rows, "columns") else next(iter(rows), None)
    if not isinstance(first, Image.Image) and (
        first is None or np.asarray([first]).dtype.kind not in "OU"
    ):
        if model is not None:
            raise InvalidData(
                "The argument `model` is for texts or images, and X holds neither. Drop it."
            )
        return rows
    return as_shown_images(rows) if are_images(rows) else as_texts(rows)


def as_shown_images(rows: Any, image_range: tuple[float, float] | None = None) -> ImageInputs:
    images = as_images(rows).as_shown(image_range)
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


def are_images(rows: Iterable[Any]) -> bool:
    suffixes = tuple(image_suffixes())
    found = [_is_picture(row) or str(row).lower().endswith(suffixes) for row in rows]
    return 2 * sum(found) >= len(found)


def as_images(rows: Any) -> ImageInputs:
    """From paths, or from PIL images and arrays of pixels."""
    if isinstance(rows, Sequence | np.ndarray) and any(map(_is_picture, rows)):
        import pyarrow as pa

        stored = pa.array([_as_file(own, row) for row, own in enumerate(rows)], pa.large_binary())
        return ImageInputs(Path(), np.arange(len(rows)), stored=stored)
    table = _as_table(rows)
    for row, own in enumerate(table):
        if len(own) != 1 or not isinstance(own[0], str | PathLike):
            raise InvalidData(
                "This model reads paths of image files, or a list of images, and row "
                f"{row} (from 0) is neither."
            )
    return ImageInputs(Path(), np.array([fspath(path) for path in table[:, 0]]))


def _is_picture(row: Any) -> bool:
    return isinstance(row, Image.Image) or getattr(row, "ndim", 0) >= 2


def _as_file(picture: Any, row: int) -> bytes:
    """Lossless, so that it is read as its file would be."""
    if not isinstance(picture, Image.Image):
        values = np.asarray(picture)
        if values.dtype != np.uint8 or values.ndim < 2 or values.shape[2:] not in ((), (3,), (4,)):
            raise InvalidData(
                f"Row {row} (from 0) is no image. Give PIL images, or arrays of uint8 that are "
                "height × width, or height × width × 3."
            )
        picture = Image.fromarray(values)
    picture, file = ImageOps.exif_transpose(picture), io.BytesIO()
    if picture.mode in ("F", "I", "CMYK", "YCbCr", "LAB"):
        picture.save(file, "TIFF")
    else:
        picture.save(file, "PNG", compress_level=1)
    return file.getvalue()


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
