"""Audits of a file of predictions, and of a finished run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bench.api.applying.user_rows import open_rows, read_rows, write_copy
from bench.api.audit import Audit, audited, features_of
from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs
from bench.sources.formats.sheet import Column, Sheet, fold, listing
from bench.sources.tables.roles import assign_roles
from bench.sources.tables.values import read_categories
from bench.store.results import Result, Store
from bench.support import progress
from bench.support.arrays import Array, BoolArray


def audit_file(
    path: Path,
    predicted: str,
    settings: Mapping[str, Any],
    model: str | None,
    seed: int,
    device: str,
) -> tuple[Audit, Sheet]:
    sheet, params = open_rows(path, settings, "An audit")
    labels, correct = _outcomes(sheet[params.label], sheet[predicted])
    roles = assign_roles(sheet, params, progress.warn)
    if "split" in sheet and len(set(sheet["split"].cells)) > 1:
        progress.warn(
            "The audit uses every split of this table. Keep only rows that the model "
            "was not trained on."
        )
    rows = read_rows(path, sheet, params, roles, predicted, model)
    if isinstance(rows, Inputs):
        return audited(features_of(rows, model, device), labels, correct, rows, seed), sheet
    return audited(rows, labels, correct, None, seed), sheet


def write_with_slice(sheet: Sheet, predicted: str, members: Array, path: Path) -> None:
    if "slice" in sheet:
        raise BenchError("--write adds a column 'slice', and the table has one. Rename it.")
    inside = np.isin(np.arange(len(sheet)), members)
    write_copy(sheet, {predicted: None, "slice": np.where(inside, "in", "out")}, path)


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
            raise BenchError(
                f"{problem} Give predicted classes, spelled like the true ones, and not scores."
            )
        progress.warn(f"{problem} Such rows count as wrong.")
    return np.array(found[0].names)[found[0].codes], ours == theirs
