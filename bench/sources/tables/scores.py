"""Labels and attributes that are scores, such as a share of raters, and their thresholds."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bench.errors import BenchError
from bench.sources.formats.sheet import Column, fold, listing
from bench.sources.tables.identifiers import MANY_VALUES, has_id_name
from bench.sources.tables.measures import shared_unit, without_unit
from bench.sources.tables.notes import Notes
from bench.sources.tables.params import TableParams
from bench.sources.tables.values import (
    blanked,
    fitting_marks,
    parse_numbers,
    read_numbers,
    settle_mark,
)
from bench.support.arrays import FloatArray

_LEVELS_OF_A_DOSE = 3


def apply_thresholds(
    columns: Sequence[Column], params: TableParams, separator: str | None, notes: Notes
) -> list[Column]:
    """The label and attributes, as the number of their thresholds that each value reaches."""
    numbers = {own.name: _distinct_numbers(own, params) for own in columns}
    fractional = [name for name, values in numbers.items() if (values % 1).any()]
    thresholds = _thresholds(params.threshold or (), list(numbers), fractional)
    done = []
    for column in columns:
        if fold(column.name) in thresholds:
            column = _cut(column, thresholds[fold(column.name)], params, separator)
        elif fold(column.name) not in map(fold, params.categorical):
            _name_score(column, numbers[column.name], notes)
        done.append(column)
    return done


def _bare(column: Column, params: TableParams) -> Column:
    column = blanked(column, params.missing)
    return without_unit(column, shared_unit(column))


def _distinct_numbers(column: Column, params: TableParams) -> FloatArray:
    column = _bare(replace(column, cells=list(set(column.cells))), params)
    if not (marks := fitting_marks(column)):
        return np.empty(0)
    values = parse_numbers(column.cells, params.decimal if params.decimal in marks else marks[0])
    return np.unique(values[np.isfinite(values)])


def _thresholds(given: Sequence[str], names: list[str], scores: list[str]) -> dict[str, set[float]]:
    """One without a column's name is for every score, or if there is none, for the label."""
    unnamed: dict[str, set[float]] = {}
    named: dict[str, set[float]] = {}
    for entry in given:
        name, _, number = entry.rpartition(":")
        value = float(parse_numbers([number.strip()], ".")[0])
        several = sum(":" not in other for other in given) > 1
        if several or not math.isfinite(value) or (name and fold(name) not in map(fold, names)):
            raise BenchError(
                f"data.threshold has {entry!r}. Give one number, as in 0.5, or COLUMN:NUMBER for "
                f"some of {listing(names)}."
            )
        for own in [name] if name else scores or names[:1]:
            (named if name else unnamed).setdefault(fold(own), set()).add(value)
    return unnamed | named


def _cut(column: Column, cuts: set[float], params: TableParams, separator: str | None) -> Column:
    column = _bare(column, params)
    if not (marks := fitting_marks(column)):
        raise BenchError(
            f"data.threshold needs numbers, and column '{column.name}' holds none. Name the "
            "column that it is for, as in data.threshold=age:40."
        )
    mark = marks[0] if len(marks) == 1 else params.decimal or settle_mark(column, set(), separator)
    values = read_numbers(column, mark)
    known, edges = ~np.isnan(values), sorted(cuts)
    bands = np.searchsorted(edges, values, side="right")
    if len(np.unique(bands[known])) <= len(edges):
        listed = " and ".join(f"{edge:g}" for edge in edges)
        fault = f"{listed} leave a band empty" if edges[1:] else f"{listed} does not divide it"
        raise BenchError(
            f"Column '{column.name}' runs from {np.nanmin(values):g} to {np.nanmax(values):g}, so "
            f"{fault}. Set data.threshold={column.name}:NUMBER."
        )
    return replace(column, cells=np.where(known, bands.astype(str), "").tolist())


def _name_score(column: Column, values: FloatArray, notes: Notes) -> None:
    """Doses, star ratings and numbered classes look alike, so they only get a warning."""
    whole = not (values % 1).any()
    if len(values) <= (MANY_VALUES if whole else 2) or has_id_name(column.name):
        return
    is_share = values[0] >= 0 and values[-1] <= 1
    middle = 0.5 if is_share else np.median(values)
    message = (
        f"Column '{column.name}' looks like a score: it has {len(values):,} different values from "
        f"{values[0]:g} to {values[-1]:g}. Cut it in two, as with "
        f"data.threshold={column.name}:{middle:g}, or if each value is a category of its own, "
        "list it in data.categorical."
    )
    if len(values) > (_LEVELS_OF_A_DOSE if is_share else max(len(column.cells) / 2, MANY_VALUES)):
        raise BenchError(message)
    (notes.warn if whole else notes.caution)(message)
