"""A user's table as `audit` and `label` read it, and the copy that they write."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.data.text import TextInputs
from bench.errors import BenchError
from bench.inputs import Inputs
from bench.sources.formats.sheet import Sheet, fold
from bench.sources.tables.identifiers import has_id_name
from bench.sources.tables.inputs import read_embeddings, read_images, read_text
from bench.sources.tables.params import TableParams
from bench.sources.tables.roles import Roles, open_table
from bench.sources.tables.values import (
    blanked,
    fitting_marks,
    read_categories,
    read_numbers,
    settle_mark,
)
from bench.support import progress
from bench.support.arrays import Array, FloatArray
from bench.support.files import atomic

_KEYS = {
    *("label", "image", "text", "features", "ignore", "categorical", "embeddings", "missing"),
    *("encoding", "decimal", "header", "columns", "sheet", "image_suffix", "image_range"),
}


def open_rows(
    path: Path, settings: Mapping[str, Any], command: str, more_keys: Collection[str] = ()
) -> tuple[Sheet, TableParams]:
    """It needs no attribute, whatever the settings name."""
    for key in settings.keys() - (keys := _KEYS | {*more_keys}):
        raise BenchError(f"{command} does not use data.{key}. It takes: {', '.join(sorted(keys))}.")
    unsplit = {} if "split" in more_keys else {"split": "none"}
    given = {**settings, **unsplit, "group": [settings.get("label", "y")]}
    return open_table(path, TableParams.parse(given, "data"), progress.warn)


def read_rows(
    path: Path, sheet: Sheet, params: TableParams, roles: Roles, but: str, model: str | None
) -> Inputs | pd.DataFrame | FloatArray:
    """Images, texts, embeddings, or the feature columns `but` one."""
    folders = [path if path.is_dir() else path.parent]
    if roles.image is not None:
        return read_images(sheet, roles.image, params, folders)
    if params.text:
        return TextInputs(*(read_text(sheet[name]) for name in params.text))
    if model is not None:
        raise BenchError("--model reads texts or images. Name their column, as in data.text=post.")
    if params.embeddings:
        return read_embeddings(sheet, params.embeddings, folders)
    names = [n for n in roles.features if fold(n) != fold(but)]
    columns = {n: _values(sheet, n, params) for n in names if params.features or not has_id_name(n)}
    return pd.DataFrame(columns, range(len(sheet)))


def write_copy(
    sheet: Sheet, changes: Mapping[str, Sequence[str] | Array | None], path: Path
) -> None:
    """None drops a column. Parquet keeps each cell as it is, where a CSV would escape some."""
    import pyarrow as pa
    from pyarrow import parquet

    changed = set(map(fold, changes))
    columns = {name: sheet[name].cells for name in sheet.names if fold(name) not in changed}
    columns |= {name: list(map(str, own)) for name, own in changes.items() if own is not None}
    with atomic(path) as temporary:
        parquet.write_table(pa.table({**columns, **sheet.nested}), temporary)


def _values(sheet: Sheet, name: str, params: TableParams) -> Array:
    column = blanked(sheet[name], params.missing)
    if (marks := fitting_marks(column)) and fold(name) not in map(fold, params.categorical):
        mark = params.decimal or (
            settle_mark(column, set(), sheet.separator) if marks[1:] else marks[0]
        )
        return read_numbers(column, mark)
    found = read_categories(column, progress.warn, params.missing)
    return np.array([*found.names, None], object)[found.codes]
