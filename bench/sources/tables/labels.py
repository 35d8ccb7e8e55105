"""A table's classes, groups and splits."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bench.data.groups import check_group_count
from bench.errors import BenchError
from bench.sources.formats.sheet import Column, Sheet, Warn, fold, listing
from bench.sources.tables import splits
from bench.sources.tables.identifiers import MANY_VALUES
from bench.sources.tables.notes import Notes
from bench.sources.tables.params import MODEL_LABELLED, TableParams
from bench.sources.tables.scores import apply_thresholds
from bench.sources.tables.splits import SPLITS, TEST, TRAIN, VAL
from bench.sources.tables.values import Categories, blanked, category_key, read_categories
from bench.support.arrays import BoolArray, IntArray

_NAME_MARKERS = "name the markers of a missing value with data.missing (data.missing=none for none)"


@dataclass(frozen=True, eq=False)
class Labels:
    y: IntArray
    groups: IntArray  # -1 where an attribute is missing
    parts: IntArray  # places in SPLITS
    units: IntArray | None
    class_names: tuple[str, ...]
    group_names: tuple[str, ...]
    keys: tuple[str, ...]  # of the classes and attributes: renaming one changes what results say
    n_values: dict[str, int]  # by column
    drawn: bool  # whether `data.split_seed` decided any part


def wanted_rows(sheet: Sheet, params: TableParams, split: str | None, warn: Warn) -> IntArray:
    """All rows but those that data.split_values and data.drop_incomplete leave out."""
    reasons = {}
    if split is not None and params.split_values:
        unnamed = splits.split_codes(sheet[split], params.split_values) < 0
        reasons["are in none of data.split_values"] = unnamed
    for name in (params.label, *params.group) if params.drop_incomplete else ():
        values = read_categories(sheet[name], lambda _: None, params.missing)
        reasons[f"lack a value in column '{name}'"] = values.codes < 0
    wanted = np.ones(len(sheet), bool)
    for reason, unwanted in reasons.items():
        if (unwanted := unwanted & wanted).any():
            warn(f"{unwanted.sum():,} of {len(sheet):,} rows {reason}, and are left out.")
        wanted &= ~unwanted
    if not wanted.any():
        raise BenchError("No row is left. Check data.drop_incomplete and data.missing.")
    return np.flatnonzero(wanted)


def read_labels(sheet: Sheet, params: TableParams, split: str | None, notes: Notes) -> Labels:
    # The class is in every group already, so data.group=LABEL makes the classes the groups.
    names = dict.fromkeys(map(fold, (params.label, *params.group)))
    columns = apply_thresholds([sheet[name] for name in names], params, sheet.separator, notes)
    label = columns[0]
    classes = read_classes(label, params, notes.warn)
    _check_single_labels(label, classes, notes.caution)
    given = None
    if split is not None:
        given = splits.read_splits(sheet[split], params.split_values, notes.warn)
    attributes = [_attribute(column, given, params, notes.warn) for column in columns[1:]]
    groups, group_names = _cross(columns, [classes, *attributes])
    units = None if params.unit is None else read_units(blanked(sheet[params.unit], params.missing))
    if (guessed := model_labelled(sheet) & (groups >= 0) & bool(attributes)).any():
        notes.caution(
            f"The attribute of {guessed.sum():,} rows is model-labelled. A method's label budget "
            "is met by those labels, and no test score reads them."
        )
    checked = np.where(guessed, -1, groups)
    parts = _complete_split(given, checked, units, params.split_seed, notes.warn)
    groups = np.where(parts == TEST, checked, groups)
    _check_labelled(groups, parts, label, notes)
    unscored = np.setdiff1d(checked[checked >= 0], groups[parts == TEST])
    if given is None and len(unscored):
        named = listing(f"{group_names[g]} ({(groups == g).sum()})" for g in unscored[:100])
        notes.caution(
            f"{len(unscored):,} group(s) are too small to split, so no test row scores them and "
            f"the worst group leaves them out: {named}."
        )
    _check_classes_shared(label, classes.codes, parts == TRAIN, notes.warn)
    keys = [fold(column.name) for column in columns]
    keys += [key for values in (classes, *attributes) for key in values.keys]
    n_values = {c.name: len(v.keys) for c, v in zip(columns, (classes, *attributes), strict=True)}
    names_and_keys = tuple(classes.names), group_names, tuple(keys)
    drawn = given is None or VAL not in given
    return Labels(classes.codes, groups, parts, units, *names_and_keys, n_values, drawn)


def model_labelled(sheet: Sheet) -> BoolArray:
    if MODEL_LABELLED not in sheet:
        return np.zeros(len(sheet), bool)
    marks = [category_key(cell) for cell in sheet[MODEL_LABELLED].cells]
    return ~np.isin(marks, ("", "0", "false", "no"))


def _check_labelled(groups: IntArray, parts: IntArray, label: Column, notes: Notes) -> None:
    for code, name in enumerate(SPLITS):
        lacking, size = (groups < 0) & (parts == code), (parts == code).sum()
        if not lacking.any() or (code == TRAIN and lacking.sum() == size):
            continue
        if lacking.sum() == size:
            flag = " --test" * (code == TEST)
            raise BenchError(
                f"No row of {name} has a group label, so its groups cannot be scored. Label some: "
                f"python -m bench label FILE{flag}"
            )
        count = f"{lacking.sum():,} {'training' if code == TRAIN else name} row(s) lack a group"
        count += f", first on {label.place(int(lacking.argmax()))}"
        if code == TRAIN:
            notes.warn(
                f"{count}, so no training row's group is used. To run methods that need training "
                "groups, fill them in or set data.drop_incomplete=true."
            )
        elif code == VAL:
            notes.caution(f"{count}. CMR and level infer it, and other uses of groups skip them.")
        else:
            notes.caution(f"{count}. The worst group is of the other {size - lacking.sum():,}.")


def read_units(column: Column, key: Callable[[str], str] = category_key) -> IntArray:
    """Numbered in order of appearance. A row without a value is a unit by itself."""
    numbers: dict[str | int, int] = {}
    keys = (key(cell) or row for row, cell in enumerate(column.cells))
    return np.array([numbers.setdefault(own, len(numbers)) for own in keys], np.int64)


def _complete_split(
    given: IntArray | None, groups: IntArray, units: IntArray | None, asked: int | str, warn: Warn
) -> IntArray:
    """With "run" it is the split of seed 0, which identifies the data."""
    seed = asked if isinstance(asked, int) else 0
    if given is None:
        parts = splits.draw_splits(groups, seed, units)
        sizes = ", ".join(f"{(parts == code).sum():,} {name}" for code, name in enumerate(SPLITS))
        warn(f"No split column is read, so data.split_seed={asked} drew {sizes} rows.")
        return parts
    if VAL in given:
        if seed:
            raise BenchError(
                "data.split_seed is unused: a column gives the split. Drop the setting, "
                "or set data.split=none."
            )
        if asked == "run":
            warn("A column gives the split, so data.split_seed=run leaves it as it is.")
        return given
    parts, train = given.copy(), given == TRAIN
    parts[train] = splits.draw_val(groups[train], seed, None if units is None else units[train])
    warn(
        f"No row is in val, so data.split_seed={asked} drew {(parts == VAL).sum():,} from the "
        f"{train.sum():,} training rows. The test rows are as given."
    )
    return parts


def read_classes(column: Column, params: TableParams, warn: Warn) -> Categories:
    classes = _few_categories(column, "label", params, warn)
    if (classes.codes < 0).any():
        raise BenchError(
            f"{column.describe(int(classes.codes.argmin()))}, but every row needs a label. Leave "
            f"such rows out with data.drop_incomplete=true, or if it is a class, {_NAME_MARKERS}."
        )
    if len(classes.keys) < 2:
        raise BenchError(
            f"Column '{column.name}' holds only one class, '{classes.names[0]}'. A classifier "
            "needs two: add rows, or check data.label."
        )
    return classes


def _check_single_labels(column: Column, classes: Categories, warn: Warn) -> None:
    """A comma may be part of one name. A part that recurs in other classes is a label."""
    parts = [set(re.split(r"\s*[|;,+]\s*", key.strip("[](){} "))) - {""} for key in classes.keys]
    alone = set().union(*(own for own in parts if len(own) == 1))
    for name, own in zip(classes.names, parts, strict=True):
        if len(own) > 1 and (own & alone or parts.count(own) > 1):
            warn(
                f"Cells of column '{column.name}' such as {name[:60]!r} seem to hold several "
                "labels. Each combination, in each order, counts as a class of its own."
            )
            return


def _check_classes_shared(column: Column, y: IntArray, train: BoolArray, warn: Warn) -> None:
    if (unlearnable := ~np.isin(y, y[train])).any():
        raise BenchError(
            f"{column.describe(int(unlearnable.argmax()))}, a class that no training row has. "
            "Correct the label, or add training rows of it."
        )
    if (unscored := ~np.isin(y, y[~train])).any():
        warn(
            f"{column.describe(int(unscored.argmax()))}, a class that only training rows have. "
            "If it is a slip or a row of totals, correct or delete it."
        )


def _attribute(
    column: Column, parts: IntArray | None, params: TableParams, warn: Warn
) -> Categories:
    values = _few_categories(column, "group", params, warn)
    # 'NA' may be a region, and all of it would silently go unscored.
    marked = (values.codes < 0) & np.array([bool(cell) for cell in column.cells])
    refused = marked & (params.missing is None) & (parts is None or parts != TRAIN)
    if not refused.any():
        return values
    cell = column.cells[row := int(refused.argmax())]
    raise BenchError(
        f"{column.describe(row)}: a missing group. If it is unknown, set data.missing={cell}. "
        "If it is a value of its own, set data.missing=none."
    )


def _few_categories(column: Column, key: str, params: TableParams, warn: Warn) -> Categories:
    values = read_categories(column, warn, params.missing)
    n_given = (values.codes >= 0).sum()
    if len(values.keys) > max(n_given / 2, MANY_VALUES):
        raise BenchError(
            f"Column '{column.name}' has {len(values.keys):,} different values in {n_given:,} "
            f"rows, like an id or a measurement. Give data.{key} a category, or cut numbers in "
            f"two with data.threshold={column.name}:NUMBER."
        )
    if params.missing and (usual := [name for name in values.names if not category_key(name)]):
        warn(
            f"{listing(usual)} in column '{column.name}' counts as a value, since "
            "data.missing omits it."
        )
    return values


def _cross(columns: list[Column], values: list[Categories]) -> tuple[IntArray, tuple[str, ...]]:
    """Each class with each combination of attributes that occurs; the class varies slowest."""
    codes = np.column_stack([value.codes for value in values])
    known = (codes >= 0).all(axis=1)
    if not known.any():
        raise BenchError("No row has a value in every data.group column. Fill them in.")
    combinations, combination = np.unique(codes[known, 1:], axis=0, return_inverse=True)
    n_classes = len(values[0].keys)
    check_group_count(n_classes * len(combinations))
    groups = np.full(len(codes), -1, np.int64)
    groups[known] = codes[known, 0] * len(combinations) + combination.reshape(-1)
    names = tuple(
        ", ".join(
            f"{column.name}={value.names[code]}"
            for column, value, code in zip(columns, values, (y, *attributes), strict=True)
        )
        for y in range(n_classes)
        for attributes in combinations
    )
    return groups, names
