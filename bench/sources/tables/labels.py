"""A table's classes, groups and splits."""

from dataclasses import dataclass

import numpy as np

from bench.data.groups import check_group_count
from bench.errors import BenchError
from bench.sources.tables.file import Column, Sheet, fold
from bench.sources.tables.params import TableParams
from bench.sources.tables.splits import SPLITS, TRAIN, draw_splits, read_splits
from bench.sources.tables.values import Categories, Warn, read_categories
from bench.support.arrays import BoolArray, IntArray

_FEW_VALUES = 20


@dataclass(frozen=True, eq=False)
class Labels:
    y: IntArray
    groups: IntArray  # -1 where an attribute is missing, which only training rows may be
    parts: IntArray  # places in SPLITS
    class_names: tuple[str, ...]
    group_names: tuple[str, ...]
    keys: tuple[str, ...]  # of the classes and attributes: renaming one changes what results say


def read_labels(sheet: Sheet, params: TableParams, split: str | None, warn: Warn) -> Labels:
    label = sheet[params.label]
    classes = _classes(label, warn)
    given = None if split is None else read_splits(sheet[split])
    # The class is in every group already, so data.group=LABEL makes the classes the groups.
    names = [name for name in dict.fromkeys(map(fold, params.group)) if name != fold(label.name)]
    columns = [label, *(sheet[name] for name in names)]
    attributes = [_attribute(column, given, warn) for column in columns[1:]]
    groups, group_names = _cross(columns, [classes, *attributes])
    if given is None:
        parts = draw_splits(groups, group_names, sheet.lines, params.split_seed)
        sizes = ", ".join(f"{(parts == code).sum():,} {name}" for code, name in enumerate(SPLITS))
        warn(f"No split column is read, so data.split_seed={params.split_seed} drew {sizes} rows.")
    else:
        parts = given
    _check_classes_shared(label, classes.codes, parts == TRAIN, warn)
    if 0 < (n_unlabelled := (groups < 0).sum()) < (parts == TRAIN).sum():
        warn(
            f"{n_unlabelled:,} training row(s) lack a group, first on line "
            f"{sheet.lines[int(groups.argmin())]}, so no training row's group is used. "
            "Fill them in to run methods that need training groups."
        )
    keys = [fold(column.name) for column in columns]
    keys += [key for values in (classes, *attributes) for key in values.keys]
    return Labels(classes.codes, groups, parts, tuple(classes.names), group_names, tuple(keys))


def _classes(column: Column, warn: Warn) -> Categories:
    classes = _few_categories(column, "label", warn)
    if (classes.codes < 0).any():
        raise BenchError(
            f"{column.describe(int(classes.codes.argmin()))}, but every row needs a label. Fill it "
            "in or delete the row; rename a class that reads as a missing value."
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


def _attribute(column: Column, parts: IntArray | None, warn: Warn) -> Categories:
    values = _few_categories(column, "group", warn)
    missing = values.codes < 0
    if parts is None:
        # 'NA' may be a region, and all of it would silently go to train.
        refused = missing & np.array([bool(cell) for cell in column.cells])
        remedy = "Empty the cell if the value is unknown, or rename the value."
    else:
        refused = missing & (parts != TRAIN)
        remedy = "Only training rows may lack a group: fill it in, or move the row to train."
    if refused.any():
        raise BenchError(f"{column.describe(int(refused.argmax()))}: a missing group. {remedy}")
    return values


def _few_categories(column: Column, key: str, warn: Warn) -> Categories:
    values = read_categories(column, warn)
    n_given = (values.codes >= 0).sum()
    if len(values.keys) > max(n_given / 2, _FEW_VALUES):
        raise BenchError(
            f"Column '{column.name}' has {len(values.keys):,} different values in {n_given:,} "
            f"rows, like an id or a measurement. Give data.{key} a category, or bin the values."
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
