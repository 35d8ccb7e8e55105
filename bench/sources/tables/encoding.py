"""A fitted map from a table's columns to standardised features, as plain data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import date
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bench.errors import BenchError
from bench.sources.formats.sheet import Column, Warn, fold, listing
from bench.sources.tables.measures import ISO, read_dates, without_unit
from bench.sources.tables.values import DecimalMark, blanked, category_key, read_numbers
from bench.support import progress
from bench.support.arrays import Array, FloatArray, IntArray
from bench.support.files import FORMAT

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class ColumnEncoding:
    """One feature for a column of numbers, or one indicator for each of its `categories`.

    Numbers have a second feature, which marks the missing ones, if training rows lacked any.
    """

    name: str
    mean: list[float]
    scale: list[float]
    categories: list[str] | None = None
    decimal: DecimalMark = "."
    fill: float | None = None  # stands in for a missing number
    markers: list[str] | None = None  # data.missing
    unit: str | None = None  # a sign that every number has, such as %
    date_format: str | None = None
    limits: Sequence[float] | None = None  # numbers are clipped to these, if some were extreme

    @property
    def width(self) -> int:
        return len(self.mean)

    def read(self, column: Column, warn: Warn) -> Array:
        """Each row's number, or its place among the categories."""
        column = blanked(column, self.markers)
        if self.categories is not None:
            return self._codes(column, self.categories, warn)
        if self.date_format is not None:
            values = read_dates(column, self.date_format)
        else:
            values = read_numbers(without_unit(column, self.unit), self.decimal)
        if self.fill is None and (missing := np.isnan(values)).any():
            raise BenchError(
                f"{column.describe(int(missing.argmax()))}: a missing number, and the model's "
                "table had none in this column. Fill in or drop such rows."
            )
        return values if self.limits is None else values.clip(self.limits[0], self.limits[1])

    def _codes(self, column: Column, categories: list[str], warn: Warn) -> IntArray:
        places, usual = {key: place for place, key in enumerate(categories)}, self.markers is None
        place_of = {cell: places.get(category_key(cell, usual), -1) for cell in set(column.cells)}
        codes = np.array([place_of[cell] for cell in column.cells], np.int64)
        if (unseen := codes < 0).any():
            warn(
                f"{column.describe(int(unseen.argmax()))}, which no training row does. "
                f"{unseen.sum():,} such row(s) count as none of the column's categories."
            )
        return codes

    def write(self, values: Array, out: FloatArray) -> None:
        """The features of what `read` gave. In place, as indicators can take gigabytes."""
        mean, scale = np.array(self.mean), np.array(self.scale)
        if self.categories is None:
            out[:] = (with_indicator(values, self.fill)[:, : self.width] - mean) / scale
            return
        rows = np.flatnonzero(values >= 0)
        out[:] = (-mean / scale).astype(out.dtype)
        out[rows, values[rows]] = ((1 - mean) / scale)[values[rows]]


def with_indicator(values: FloatArray, fill: float | None) -> FloatArray:
    missing = np.isnan(values)
    return values[:, None] if fill is None else np.c_[np.where(missing, fill, values), missing]


def encode(columns: Sequence[ColumnEncoding], values: Iterable[Array], out: FloatArray) -> None:
    start = 0
    for column, own in zip(columns, values, strict=True):
        column.write(own, out[:, start : start + column.width])
        start += column.width


@dataclass(frozen=True)
class TableEncoding:
    columns: tuple[ColumnEncoding, ...]

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT, "columns": [asdict(column) for column in self.columns]}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        if content["format"] > FORMAT:
            raise BenchError("This column encoding is from a later release. Upgrade bench.")
        return cls(tuple(ColumnEncoding(**column) for column in content["columns"]))

    def decoded(self, x: FloatArray) -> "DataFrame":
        """The columns that gave these features, to the precision that they keep."""
        import pandas as pd

        columns, start = {}, 0
        for own in self.columns:
            values = x[:, start : (start := start + own.width)] * own.scale + own.mean
            if own.categories is not None:
                codes = np.where(values.max(axis=1) > 0.5, values.argmax(axis=1), -1)
                columns[own.name] = np.array([own or None for own in (*own.categories, "")])[codes]
            else:
                numbers = values[:, 0].round(5 - int(np.ceil(np.log10(own.scale[0])))) + 0
                columns[own.name] = np.where((values[:, 1:] > 0.5).any(axis=1), np.nan, numbers)
        return pd.DataFrame(columns)

    def transform(self, frame: "DataFrame") -> FloatArray:
        """Features of new rows. Messages number them as lines below a header."""
        names = [fold(str(name)) for name in frame.columns]
        if absent := [own.name for own in self.columns if names.count(fold(own.name)) != 1]:
            raise BenchError(f"The rows need exactly one column named {listing(absent)}.")
        parts = []
        for own in self.columns:
            series = frame.iloc[:, names.index(fold(own.name))]
            words = filter(None, own.categories or ())
            lost = [word for word in words if word == "none" or not category_key(word)]
            if lost and series.isna().any():
                progress.warn(
                    f"Column '{own.name}' has missing values, and a category {listing(lost)} that "
                    "pandas may read as one. Read the file with keep_default_na=False."
                )
            if own.date_format is not None and any(isinstance(value, date) for value in series):
                own = replace(own, date_format=ISO)
            mark = own.decimal if own.categories is None else "."
            cells = [
                "" if missing else _as_cell(value, mark)
                for value, missing in zip(series.tolist(), series.isna(), strict=True)
            ]
            column = Column(own.name, cells, range(2, len(cells) + 2))
            parts.append(own.read(column, progress.warn))
        x = np.empty((len(frame), sum(own.width for own in self.columns)), np.float32)
        encode(self.columns, parts, x)
        return x


def _as_cell(value: Any, mark: DecimalMark) -> str:
    return value.strip() if isinstance(value, str) else str(value).replace(".", mark)
