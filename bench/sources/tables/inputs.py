"""A table's inputs other than feature columns: text, images, and embeddings."""

import os
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from bench.data.checks import check_features, without_unit_axes
from bench.data.images import ImageInputs
from bench.data.pixels import image_suffixes
from bench.errors import BenchError
from bench.sources.formats.arrays import open_arrays
from bench.sources.formats.sheet import Column, Sheet, listing
from bench.sources.tables.params import TableParams
from bench.support.arrays import FloatArray

_PATHS_TRIED = 50


def read_text(column: Column) -> list[str]:
    if not any(column.cells):
        raise BenchError(f"Column '{column.name}' is empty in every row. Check data.text.")
    return [unicodedata.normalize("NFC", cell).replace("\xa0", " ") for cell in column.cells]


def find_file(name: str, key: str, folders: Sequence[Path]) -> Path:
    """Never from the working folder, which a later command or a cluster job does not share."""
    paths = list(dict.fromkeys(folder / Path(name).expanduser() for folder in folders))
    if found := next((path for path in paths if _is_file(path)), None):
        return found
    raise BenchError(
        f"data.{key} names {name}, but there is no {' or '.join(map(str, paths))}. Give the path "
        "in full, or from the dataset's folder."
    )


def read_embeddings(sheet: Sheet, name: str, folders: Sequence[Path]) -> FloatArray:
    """A row of features for each row of the table, from one of its columns or from a file."""
    if name in sheet.nested:
        from bench.sources.formats.arrow import as_matrix

        return check_features(f"Column '{name}'", as_matrix(name, sheet.nested[name]))
    if name in sheet:
        return check_features(f"Column '{name}'", _vectors(sheet[name]))
    path = find_file(name, "embeddings", folders)
    try:
        arrays = open_arrays(path)
        if len(arrays) != 1:
            raise BenchError(f"It must hold one matrix, and it holds {listing(arrays)}.")
        x = check_features("The array", without_unit_axes(arrays.popitem()[1](), 2))
    except BenchError as error:
        raise BenchError(f"{path.name}: {error}") from None
    if len(x) != len(sheet):
        raise BenchError(
            f"{path.name} has {len(x):,} rows and the table has {len(sheet):,}. They pair up by "
            "position, so give the table that the features were made from."
        )
    return x


def _vectors(column: Column) -> FloatArray:
    """From text, as Python prints a list or numpy an array."""
    rows: list[FloatArray] = []
    for row, cell in enumerate(column.cells):
        if "..." in cell:
            raise BenchError(
                f"{column.describe(row)}, which numpy shortened as it was written. Write the "
                "table again, with to_parquet."
            )
        with suppress(ValueError):
            rows.append(np.array(cell.strip("[](){}").replace(",", " ").split(), np.float64))
        if len(rows) <= row or not 0 < len(rows[-1]) == len(rows[0]):
            raise BenchError(
                f"{column.describe(row)}, which is no list of numbers as long as the first."
            )
    return np.stack(rows)


def read_images(
    sheet: Sheet, name: str, params: TableParams, folders: Sequence[Path]
) -> ImageInputs:
    if name in sheet.nested:
        from bench.sources.formats.arrow import holds_bytes

        if not holds_bytes(sheet.nested[name]):
            raise BenchError(f"Column '{name}' holds lists, not images. Check data.image.")
        images = ImageInputs(Path(), np.arange(len(sheet)), stored=sheet.nested[name])
    else:
        images = image_files(sheet[name], params.image_suffix or "", folders)
    return images.as_shown(params.image_range)


def image_files(column: Column, suffix: str, folders: Sequence[Path]) -> ImageInputs:
    """Paths start from the first folder, unless the other holds more of a sample of them."""
    if "" in column.cells:
        row = column.cells.index("")
        raise BenchError(f"{column.describe(row)}. Give the image's path, or delete the row.")
    suffix = suffix and f".{suffix.removeprefix('.')}"
    names = [cell + suffix for cell in column.cells]
    on_disk, sample = _speller(), names[:: len(names) // _PATHS_TRIED + 1]
    found = {own: sum(_is_file(own / on_disk(own, name)) for name in sample) for own in folders}
    folder = max(found, key=found.__getitem__)
    if not found[folder]:
        raise BenchError(
            f"{column.describe(0)}, but no such image is in {' or '.join(map(str, found))}. Give "
            "the images' folder with --data-root, or set data.image=none if these are not images."
        )
    return ImageInputs(folder, np.array([on_disk(folder, name) for name in names]))


def _speller() -> Callable[[Path, str], str]:
    """Finds a name on this disk, though written on Windows or macOS, or without its suffix."""
    suffixes = image_suffixes()

    @cache
    def by_stem(folder: Path) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for path in sorted(folder.iterdir()) if os.path.isdir(folder) else ():  # noqa: PTH112
            if path.suffix.lower() in suffixes:
                found.setdefault(path.stem, []).append(path.suffix)
        return found

    def spell(folder: Path, name: str) -> str:
        slashed = name.replace("\\", "/")
        forms = (name, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed))
        # UTF-8 under any locale.
        spellings = list(dict.fromkeys(os.fsdecode(form.encode()) for form in forms))
        if found := next((own for own in spellings if _is_file(folder / own)), None):
            return found
        for spelling in spellings:
            path = folder / spelling
            endings = by_stem(path.parent).get(path.name, [])
            if endings[1:]:
                raise BenchError(
                    f"The image {name!r} may end in {' or '.join(endings)}. Choose, as with "
                    f"data.image_suffix={endings[0]}."
                )
            if endings:
                return spelling + endings[0]
        return name

    return spell


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # a name too long to be a path, or a folder closed to this user
        return False
