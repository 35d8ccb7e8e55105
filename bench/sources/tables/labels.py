"""A table's classes, groups and splits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bench.data.groups import check_group_count
from bench.errors import BenchError
from bench.sources.formats.sheet import Column, Sheet, Warn, fold, listing
from bench.sources.tables import splits
from bench.sources.tables.identifiers import MANY_VALUES
from bench.sources.tables.notes import Notes
from bench.sources.tables.params import TableParams
from bench.sources.tables.scores import apply_thresholds
from bench.sources.tables.splits import SPLITS, TEST, TRAIN, VAL
from bench.sources.tables.values import Categories, blanked, category_key, read_categories
from bench.support.arrays import BoolArray, IntArray

_NAME_MARKERS = "name the markers of a missing value with data.missing (data.missing=none for none)"


@dataclass(frozen=True, eq=False)
class Labels:
    y: IntArray
    groups: IntArray  # -1 where an attribute is missing, which only training rows may be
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
    classes = _classes(label, params, notes.warn)
    given = None
    if split is not None:
        given = splits.read_splits(sheet[split], params.split_values, notes.warn)
    attributes = [_attribute(column, given, params, notes.warn) for column in columns[1:]]
    groups, group_names = _cross(columns, [classes, *attributes])
    units = None if params.unit is None else read_units(blanked(sheet[params.unit], params.missing))
    parts = _complete_split(given, groups, units, params.split_seed, notes.warn)
    if given is None and len(unscored := np.setdiff1d(groups[groups >= 0], groups[parts == TEST])):
        named = listing(f"{group_names[g]} ({(groups == g).sum()})" for g in unscored[:100])
        notes.caution(
            f"{len(unscored):,} group(s) are too small to split, so no test row scores them and "
            f"the worst group leaves them out: {named}."
        )
    _check_classes_shared(label, classes.codes, parts == TRAIN, notes.warn)
    if 0 < (n_unlabelled := (groups < 0).sum()) < (parts == TRAIN).sum():
        notes.warn(
            f"{n_unlabelled:,} training row(s) lack a group, first on "
            f"{label.place(int(groups.argmin()))}, so no training row's group is used. To run "
            "methods that need training groups, fill them in or set data.drop_incomplete=true."
        )
    keys = [fold(column.name) for column in columns]
    keys += [key for values in (classes, *attributes) for key in values.keys]
    n_values = {c.name: len(v.keys) for c, v in zip(columns, (classes, *attributes), strict=True)}
    names_and_keys = tuple(classes.names), group_names, tuple(keys)
    drawn = given is None or VAL not in given
    return Labels(classes.codes, groups, parts, units, *names_and_keys, n_values, drawn)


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


def _classes(column: Column, params: TableParams, warn: Warn) -> Categories:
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
    missing = values.codes < 0
    if parts is None:
        # 'NA' may be a region, and all of it would silently go to train.
        refused = missing & np.array([bool(cell) for cell in column.cells])
        refused &= params.missing is None
    else:
        refused = missing & (parts != TRAIN)
    if not refused.any():
        return values
    cell = column.cells[row := int(refused.argmax())]
    remedy = "Only training rows may lack a group: data.drop_incomplete=true leaves such rows out."
    if parts is None:
        remedy = f"If it is unknown, data.missing={cell} sends such rows to train."
    if cell:
        remedy += " If it is a value of its own, set data.missing=none."
    raise BenchError(f"{column.describe(row)}: a missing group. {remedy}")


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
        warn(f"{listing(usual)} in column '{column.name}' is a value, as data.missing omits it.")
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
