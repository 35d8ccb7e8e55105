"""Assembles a user's table of features, images or text into a dataset."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bench.data import Data, Split, extremes
from bench.data.groups import membership
from bench.data.splits import ColumnRole
from bench.data.text import TextInputs
from bench.inputs import ArrayInputs, Inputs
from bench.sources.formats.sheet import Column, Sheet, fold
from bench.sources.tables.encoding import TableEncoding
from bench.sources.tables.features import FeatureReader
from bench.sources.tables.identifiers import has_id_name
from bench.sources.tables.inputs import read_embeddings, read_images, read_text
from bench.sources.tables.labels import Labels, read_labels, read_units, wanted_rows
from bench.sources.tables.notes import Notes
from bench.sources.tables.params import TableParams
from bench.sources.tables.roles import Roles, assign_roles, open_table
from bench.sources.tables.splits import SPLITS, TEST, TRAIN, VAL
from bench.sources.tables.values import blanked, category_key, fitting_marks
from bench.support.arrays import IntArray


def load_table(
    path: Path, root: Path, params: TableParams, notes: Notes
) -> tuple[Data, TableEncoding | None]:
    """The data, and for a table of features, how its columns became them."""
    whole, params = open_table(path, params, notes.warn, notes.caution)
    roles = assign_roles(whole, params, notes.warn)
    kept = wanted_rows(whole, params, roles.split, notes.caution)
    sheet = whole if len(kept) == len(whole) else whole.take(kept.tolist())
    labels = read_labels(sheet, params, roles.split, notes)
    # With the rows in this order, each split's features are a view of one matrix.
    order = np.argsort(labels.parts, kind="stable")
    folders = [path if path.is_dir() else path.parent, root]
    reader = FeatureReader(
        sheet, params, labels.y, labels.parts == TRAIN, labels.parts == TEST, notes
    )
    inputs: Inputs
    encoding, limits = None, {}
    if roles.image is not None:
        inputs = read_images(sheet, roles.image, params, folders).take(order)
    elif params.text:
        inputs = TextInputs(*(read_text(sheet[name]) for name in params.text)).take(order)
    elif params.embeddings:
        x = read_embeddings(whole, params.embeddings, folders)[kept[order]]
        seen = x[: (labels.parts != TEST).sum()]
        limits = extremes.find_limits([seen])
        for caution in extremes.cautions({"The embedding": seen}, limits, kept[order]):
            notes.caution(caution)
        inputs = ArrayInputs(extremes.clipped(x, limits))
    else:
        x, encoding = reader.read(roles.features, order)
        inputs = ArrayInputs(x)
    naming = [name for name in (roles.id, roles.image) if name is not None and name in sheet]
    possible_units = [*reader.ids, *filter(has_id_name, roles.spare)] if not params.unit else []
    for name in dict.fromkeys(map(fold, filter(None, [params.unit, *naming, *possible_units]))):
        column = blanked(sheet[name], params.missing)
        # Ids and paths are compared exactly: 'aB' and 'Ab' are two.
        units = read_units(column, category_key if name == fold(params.unit or "") else str)
        _check_apart(column, units, labels.parts, roles.split, notes)
    ids = np.array(sheet[naming[0]].cells) if naming else kept

    def split(code: int) -> Split:
        start, stop = np.searchsorted(labels.parts[order], [code, code + 1])
        if isinstance(inputs, ArrayInputs):
            own: Inputs = ArrayInputs(inputs.array[start:stop])
        else:
            own = inputs.take(np.arange(start, stop))
        rows = order[start:stop]
        groups, units = labels.groups[rows], None if labels.units is None else labels.units[rows]
        if code == TRAIN and (groups < 0).any():
            return Split(own, labels.y[rows], ids=ids[rows], units=units)
        members = membership(groups, len(labels.group_names))
        attributes = groups % (len(labels.group_names) // len(labels.class_names))
        return Split(
            own, labels.y[rows], members, groups, ids[rows], units=units, attributes=attributes
        ).hiding(groups < 0)

    data = Data(
        *(split(TRAIN), split(VAL), split(TEST), labels.class_names, labels.group_names),
        warnings=tuple(notes.cautions),
        label_keys=labels.keys,
        limits=limits,
        drawn_order=order if labels.drawn else None,
        notes=tuple(notes.said),
        columns=_column_roles(sheet, params, roles, labels, reader, encoding),
    )
    return data, encoding


def _check_apart(
    column: Column, units: IntArray, parts: IntArray, split: str | None, notes: Notes
) -> None:
    first = np.unique(units, return_index=True)[1][units]
    if not (divided := parts[first] != parts).any():
        return
    row = int(divided.argmax())
    remedy = f"data.unit={column.name}" + ("" if split is None else " data.split=none")
    notes.caution(
        f"{column.describe(row)} in {SPLITS[parts[row]]}, as {column.place(first[row])} does in "
        f"{SPLITS[parts[first[row]]]}; {len(np.unique(units[divided])):,} of its values are in "
        "several splits. If each is one example or person, scores are too high: "
        f"{remedy} keeps its rows together."
    )


def _column_roles(
    sheet: Sheet,
    params: TableParams,
    roles: Roles,
    labels: Labels,
    reader: FeatureReader,
    encoding: TableEncoding | None,
) -> tuple[ColumnRole, ...]:
    named: Mapping[str, list[str | None]] = {
        "label": [params.label],
        "attribute": [name for name in params.group if fold(name) != fold(params.label)],
        "split": [roles.split],
        "id": [roles.id],
        "unit": [params.unit],
        "image": [roles.image],
        "text": [*params.text],
        "embeddings": [params.embeddings],
        "feature": [own.name for own in encoding.columns] if encoding else [],
        "left out as an id": [*reader.ids],
        "ignored": [*params.ignore],
    }
    held: dict[str, list[str]] = {}
    for role, names in named.items():
        for name in filter(None, names):
            held.setdefault(fold(name), []).append(role)
    types = reader.types | {name: f"{n:,} categories" for name, n in labels.n_values.items()}
    types |= dict.fromkeys(sheet.nested, "lists or bytes")

    def describe(name: str) -> ColumnRole:
        unused = "left out as constant" if name in reader.types else "not read"
        if name not in types:
            sample = Column(name, sheet[name].cells[:1000], sheet.lines)
            types[name] = "number" if fitting_marks(sample) else "text"
        return ColumnRole(name, ", ".join(held.get(fold(name), [unused])), types[name])

    return tuple(map(describe, [*sheet.names, *sheet.nested]))
