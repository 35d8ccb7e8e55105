"""Which column of a table does what."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from bench.errors import BenchError, unknown
from bench.sources.formats.files import read_file
from bench.sources.formats.folders import FILE_NAME, read_folder
from bench.sources.formats.sheet import (
    MissingColumns,
    Reading,
    Sheet,
    Warn,
    fold,
    header_name,
    listing,
)
from bench.sources.tables.params import AUTO, MODEL_LABELLED, TableParams
from bench.sources.tables.splits import WORDS, names_splits

_USUAL = {"split": "split", "image": "filename", "id": "id"}
_UNNAMED = re.compile(r"unnamed: [0-9.]+")  # also pandas' name for an index it read back
_ONLY_FOR = {
    "tables of features": ("decimal", "date_format"),
    "images": ("image_suffix", "image_range"),
    "a split column": ("split_values",),
}


@dataclass(frozen=True)
class Roles:
    split: str | None
    image: str | None
    id: str | None
    features: list[str]  # empty for images, text and embeddings
    spare: list[str]  # that no setting names, and that are no features


def open_table(
    path: Path, params: TableParams, warn: Warn, caution: Warn | None = None
) -> tuple[Sheet, TableParams]:
    """The table, and the settings as they apply to it."""
    names = params.columns or (() if params.header is False else None)

    def read(required: list[str]) -> Sheet:
        reading = Reading(warn, required, params.encoding, params.sheet, names, caution)
        sheet = read_folder(path, reading, WORDS) if path.is_dir() else read_file(path, reading)
        for name in set(required) & sheet.nested.keys():
            raise BenchError(
                f"Column '{name}' holds lists or bytes, and a row has one class and one value of "
                "each attribute. For several labels, make a column for one of them."
            )
        if absent := [name for name in required if name not in sheet]:
            raise MissingColumns(
                f"There is no column {listing(absent)}: the table has {listing(sheet.names, 20)}."
            )
        return sheet

    may_lack_attribute = params.group == ("a",) and fold(params.label) != "a"
    try:
        try:
            sheet = read([params.label, *params.group])
        except MissingColumns:
            if not may_lack_attribute:
                raise
            sheet = read([params.label])
    except MissingColumns as error:
        headerless = (
            " If that line is no header, give names with data.columns, or set data.header=false "
            "to number the columns."
        )
        raise BenchError(
            f"{error} Name the column of classes with data.label, and the attribute columns "
            f"with data.group.{headerless if 'taken as the header' in str(error) else ''}"
        ) from None
    names_no_input = params.image == AUTO and not (
        params.text or params.features or params.embeddings
    )
    if path.is_dir() and names_no_input and FILE_NAME in sheet and sheet.lists_images:
        params = params.updated(image=FILE_NAME)
    if may_lack_attribute and not ("a" in sheet and any(sheet["a"].cells)):
        warn(
            "There is no split/class/attribute folder, so the classes are the groups."
            if sheet.noun == "Image"
            else "No column 'a' gives an attribute, so the classes are the groups. If another "
            "column does, name it with data.group."
        )
        sheet = replace(sheet, stored=[own for own in sheet.stored if fold(own.name) != "a"])
        return sheet, params.updated(group=(params.label,))
    return sheet, params


def assign_roles(sheet: Sheet, params: TableParams, warn: Warn) -> Roles:
    named = _named_columns(sheet, params)
    claimed = {name for key, names in named.items() if key != "categorical" for name in names}

    def single(key: str) -> str | None:
        if getattr(params, key) != AUTO:
            return getattr(params, key)
        usual = _USUAL[key]
        # A unit may name the rows as well, and data.ignore still frees any usual name.
        free = usual not in claimed or named["unit"] == [usual] == ["id"]
        return usual if usual in sheet and free else None

    split, row_id = single("split"), single("id")
    image = None if params.text or params.features or params.embeddings else single("image")
    if not (params.text or params.features or params.embeddings) and params.image == AUTO:
        image = _stored_images(sheet, claimed) or image
    unnamed = [name for name in sheet.names if _UNNAMED.fullmatch(fold(name))]
    if row_id is None and params.id == AUTO and image not in sheet.names:
        fallbacks = [name for name in ("filename", *unnamed[:1]) if name in sheet]
        row_id = next((name for name in fallbacks if all(sheet[name].cells)), None)
    # Columns with the usual names stay out even when another column, or none, has their role.
    # So does the other version of a repeated label, attribute or id.
    taken = {*claimed, MODEL_LABELLED, *_USUAL.values(), *map(fold, unnamed)}
    repeats = {
        header_name(name) for name in claimed - set(named["ignore"]) if sheet.is_repeat(name)
    }
    others = [
        name
        for name in sheet.names
        if fold(name) not in taken
        and not (sheet.is_repeat(name) and header_name(name) in taken | repeats)
    ]
    if split is None and params.split == AUTO:
        _check_no_split_among(sheet, others)
    has_features = not (image or params.text or params.embeddings)
    features = (named["features"] or others) if has_features else []
    _check_used(params, has_features or bool(params.threshold), bool(image), bool(split))
    if stray := set(named["categorical"]) - {
        *map(fold, features),
        *named["label"],
        *named["group"],
    }:
        raise BenchError(
            f"data.categorical names {listing(sorted(stray))}, which is not a feature column. "
            "Drop it there, or list it in data.features."
        )
    if others and params.image == AUTO and image is not None:
        warn(
            f"The inputs are the images in column '{image}', not {listing(others)}. "
            f"Set data.image=none to learn from those columns, or data.image={image}."
        )
    if has_features and not params.features:
        _warn_of_unread(sheet, others, [n for n in unnamed if n != row_id], claimed, warn)
    spare = [] if has_features and not params.features else others
    return Roles(split, image, row_id, features, spare)


def _stored_images(sheet: Sheet, claimed: set[str]) -> str | None:
    if not sheet.nested:
        return None
    from bench.sources.formats.arrow import holds_bytes

    found = [n for n, own in sheet.nested.items() if holds_bytes(own) and fold(n) not in claimed]
    if found[1:]:
        raise BenchError(f"Columns {listing(found)} may each hold images. Choose with data.image.")
    return found[0] if found else None


def _check_used(params: TableParams, *holds: bool) -> None:
    for (what, keys), applies in zip(_ONLY_FOR.items(), holds, strict=True):
        for key in keys:
            if getattr(params, key) and not applies:
                raise BenchError(f"data.{key} is unused: it is for {what}. Drop it.")


def _warn_of_unread(
    sheet: Sheet, features: list[str], unnamed: list[str], claimed: set[str], warn: Warn
) -> None:
    for name in unnamed:
        if name != sheet.names[0] and fold(name) not in claimed and any(sheet[name].cells):
            warn(f"Column {sheet.names.index(name) + 1} has no name, so it is not read.")
    if nested := [name for name in sheet.nested if fold(name) not in claimed]:
        warn(
            f"Not read, since they hold lists or bytes: {listing(nested)}. For vectors, use "
            "data.embeddings."
        )
    if repeats := [name for name in features if sheet.is_repeat(name)]:
        warn(f"Columns of one name differ, so each is a feature: {listing(repeats)}.")


def _named_columns(sheet: Sheet, params: TableParams) -> dict[str, list[str]]:
    """The folded names that each setting gives, once they are known to exist and agree."""
    given = {key: getattr(params, key) for key in ("group", "text", "features", "ignore")}
    given |= {"label": [params.label], "categorical": params.categorical}
    for key in (*_USUAL, "unit"):
        given[key] = [] if getattr(params, key) in (AUTO, None) else [getattr(params, key)]
    for key, names in given.items():
        for name in names:
            if name not in sheet and not (key in ("image", "ignore") and name in sheet.nested):
                hint = " It holds lists or bytes: see data.embeddings." * (name in sheet.nested)
                raise BenchError(f"{unknown(f'data.{key} column', name, sheet.names)}{hint}")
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
