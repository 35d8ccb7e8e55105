"""Audits of a file of predictions, and of a finished run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.api.audit import Audit, audited, features_of
from bench.data.text import TextInputs
from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs
from bench.sources.formats.sheet import Column, Sheet, fold, listing
from bench.sources.tables.identifiers import has_id_name
from bench.sources.tables.inputs import read_embeddings, read_images, read_text
from bench.sources.tables.params import TableParams
from bench.sources.tables.roles import assign_roles, open_table
from bench.sources.tables.values import (
    blanked,
    fitting_marks,
    read_categories,
    read_numbers,
    settle_mark,
)
from bench.store.results import Result, Store
from bench.support import progress
from bench.support.arrays import Array, BoolArray
from bench.support.files import atomic

_KEYS = {
    *("label", "image", "text", "features", "ignore", "categorical", "embeddings", "missing"),
    *("encoding", "decimal", "header", "columns", "sheet", "image_suffix", "image_range"),
}


def audit_file(
    path: Path,
    predicted: str,
    settings: Mapping[str, Any],
    model: str | None,
    seed: int,
    device: str,
) -> tuple[Audit, Sheet]:
    for key in settings.keys() - _KEYS:
        raise BenchError(f"An audit does not use data.{key}. It takes: {', '.join(sorted(_KEYS))}.")
    label = settings.get("label", "y")
    params = TableParams.parse({**settings, "group": [label], "split": "none"}, "data")
    sheet, params = open_table(path, params, progress.warn)
    labels, correct = _outcomes(sheet[label], sheet[predicted])
    roles = assign_roles(sheet, params, progress.warn)
    if "split" in sheet and len(set(sheet["split"].cells)) > 1:
        progress.warn("Every split is audited. Keep only rows that the model was not trained on.")
    inputs: Inputs | None = None
    if roles.image is not None:
        inputs = read_images(sheet, roles.image, params, [path.parent])
    elif params.text:
        inputs = TextInputs(*(read_text(sheet[name]) for name in params.text))
    if inputs is not None:
        rows = features_of(inputs, model, device)
    elif model is not None:
        raise BenchError("--model reads texts or images. Name their column, as in data.text=post.")
    elif params.embeddings:
        rows = read_embeddings(sheet, params.embeddings, [path.parent])
    else:
        names = [name for name in roles.features if fold(name) != fold(predicted)]
        columns = {
            n: _values(sheet, n, params) for n in names if params.features or not has_id_name(n)
        }
        rows = pd.DataFrame(columns, range(len(sheet)))
    return audited(rows, labels, correct, inputs, seed), sheet


def write_with_slice(sheet: Sheet, predicted: str, members: Array, path: Path) -> None:
    """Parquet keeps each cell as it is, where a CSV would have to escape some."""
    if "slice" in sheet or sheet.nested:
        raise BenchError("--write needs a table with plain cells and without a column 'slice'.")
    columns = {name: sheet[name].cells for name in sheet.names if fold(name) != fold(predicted)}
    inside = np.isin(np.arange(len(sheet)), members)
    with atomic(path) as temporary:
        pd.DataFrame(columns | {"slice": np.where(inside, "in", "out")}).to_parquet(temporary)


def audit_run(
    result: Result, store: Store, data_root: Path | None, model: str | None, seed: int, device: str
) -> Audit:
    """Of its validation rows, since what an audit finds goes on to design a fix."""
    from bench.api.export.origins import load_data, run_of

    if "val_rows" not in (stored := result.predictions()):
        raise BenchError("This run has no validation predictions. Make it again, with run --force.")
    dataset, data = load_data(run_of(result, data_root), store)
    inputs = (data.val if data.target is None else data.val.joined(data.target)).inputs
    inputs = inputs.take(stored["val_rows"])
    if not isinstance(inputs, ArrayInputs):
        rows = features_of(inputs, model, device)
    elif encoding := getattr(dataset, "encoding", lambda: None)():
        rows = encoding.decoded(inputs.array)
    else:
        rows = inputs.array.reshape(len(inputs), -1)
    labels, correct = np.array(data.class_names)[stored["val_y"]], stored["val"] == stored["val_y"]
    return audited(rows, labels, correct, None if inputs.kind == "features" else inputs, seed)


def _outcomes(truth: Column, predicted: Column) -> tuple[Array, BoolArray]:
    if fold(truth.name) == fold(predicted.name):
        raise BenchError(f"'{truth.name}' is the column of true classes. Name the predicted one.")
    found = [read_categories(own, progress.warn) for own in (truth, predicted)]
    for column, own in zip((truth, predicted), found, strict=True):
        if (own.codes < 0).any():
            raise BenchError(
                f"{column.describe(int(own.codes.argmin()))}. Give a class in each row."
            )
    ours, theirs = (np.array(own.keys)[own.codes] for own in found)
    if not (known := np.isin(theirs, ours)).all():
        classes = listing(found[0].names)
        problem = f"{predicted.describe(int(known.argmin()))}, and the classes are {classes}."
        if known.mean() < 0.5:
            raise BenchError(f"{problem} Give predicted classes, spelled alike, and not scores.")
        progress.warn(f"{problem} Such rows count as wrong.")
    return np.array(found[0].names)[found[0].codes], ours == theirs


def _values(sheet: Sheet, name: str, params: TableParams) -> Array:
    column = blanked(sheet[name], params.missing)
    if (marks := fitting_marks(column)) and fold(name) not in map(fold, params.categorical):
        mark = params.decimal or (
            settle_mark(column, set(), sheet.separator) if marks[1:] else marks[0]
        )
        return read_numbers(column, mark)
    found = read_categories(column, progress.warn, params.missing)
    return np.array([*found.names, None], object)[found.codes]
