"""Which column of a table does what."""

import re
from dataclasses import dataclass
from pathlib import Path

from bench.errors import BenchError, unknown
from bench.sources.tables.file import MissingColumns, Sheet, fold, listing, read_sheet
from bench.sources.tables.params import AUTO, TableParams
from bench.sources.tables.splits import names_splits
from bench.sources.tables.values import Warn

_USUAL = {"split": "split", "image": "filename", "id": "id"}
_UNNAMED = re.compile(r"unnamed: [0-9.]+")  # also pandas' name for an index it read back


@dataclass(frozen=True)
class Roles:
    split: str | None
    image: str | None
    id: str | None
    features: list[str]  # empty for images and text


def open_table(path: Path, params: TableParams) -> Sheet:
    try:
        return read_sheet(path, [params.label, *params.group], params.encoding)
    except MissingColumns as error:
        raise BenchError(
            f"{error} Name the column of classes with data.label, and the attribute columns "
            "with data.group."
        ) from None


def assign_roles(sheet: Sheet, params: TableParams, warn: Warn) -> Roles:
    named = _named_columns(sheet, params)
    claimed = {name for key, names in named.items() if key != "categorical" for name in names}

    def single(key: str) -> str | None:
        if getattr(params, key) != AUTO:
            return getattr(params, key)
        return _USUAL[key] if _USUAL[key] in sheet and _USUAL[key] not in claimed else None

    split, row_id = single("split"), single("id")
    image = None if params.text or params.features else single("image")
    unnamed = [name for name in sheet.names if _UNNAMED.fullmatch(fold(name))]
    if row_id is None and params.id == AUTO and image is None:
        fallbacks = [name for name in ("filename", *unnamed[:1]) if name in sheet]
        row_id = next((name for name in fallbacks if all(sheet[name].cells)), None)
    # Columns with the usual names stay out even when another column, or none, has their role.
    taken = {*claimed, *_USUAL.values(), *map(fold, unnamed)}
    others = [name for name in sheet.names if fold(name) not in taken]
    if split is None and params.split == AUTO:
        _check_no_split_among(sheet, others)
    if split is not None and params.split_seed:
        raise BenchError(
            f"data.split_seed is unused: column '{split}' gives the split. Drop the setting, "
            "or set data.split=none."
        )
    if image is not None or params.text:
        for key in ("categorical", "decimal"):
            if getattr(params, key):
                raise BenchError(f"data.{key} is unused: it is for tables of features. Drop it.")
        if others and params.image == AUTO and image is not None:
            warn(
                f"The inputs are the images in column '{image}', not {listing(others)}. "
                "Set data.image=none to learn from those columns, or data.image=filename."
            )
        return Roles(split, image, row_id, [])
    for name in unnamed:
        if name not in (row_id, sheet.names[0]) and fold(name) not in claimed:
            column = sheet[name]
            if any(column.cells):
                warn(f"Column {sheet.names.index(name) + 1} has no name, so it is not read.")
    features = named["features"] or others
    if stray := set(named["categorical"]) - set(map(fold, features)):
        raise BenchError(
            f"data.categorical names {listing(sorted(stray))}, which is not a feature column. "
            "Drop it there, or list it in data.features."
        )
    return Roles(split, None, row_id, features)


def _named_columns(sheet: Sheet, params: TableParams) -> dict[str, list[str]]:
    """The folded names that each setting gives, once they are known to exist and agree."""
    given = {key: getattr(params, key) for key in ("group", "text", "features", "ignore")}
    given |= {"label": [params.label], "categorical": params.categorical}
    for key in _USUAL:
        given[key] = [] if getattr(params, key) in (AUTO, None) else [getattr(params, key)]
    for key, names in given.items():
        for name in names:
            if name not in sheet:
                raise unknown(f"data.{key} column", name, sheet.names)
    named = {key: list(dict.fromkeys(map(fold, names))) for key, names in given.items()}
    for inputs in ("features", "text", "image"):
        for other in ("label", "split", "ignore"):
            if both := set(named[inputs]) & set(named[other]):
                raise BenchError(
                    f"Column {listing(sorted(both))} is in both data.{inputs} and data.{other}. "
                    "Drop it from one."
                )
    return named


def _check_no_split_among(sheet: Sheet, names: list[str]) -> None:
    for name in names:
        if names_splits(sheet[name]):
            raise BenchError(
                f"Column '{name}' looks like the split. Use it with data.split={name}, or draw "
                f"a new split with data.split=none data.ignore={name}."
            )
