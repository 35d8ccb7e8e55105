"""A fitted map from a table's columns to standardised features, as plain data."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bench.errors import BenchError
from bench.sources.tables.file import Column, fold, listing
from bench.sources.tables.values import (
    DecimalMark,
    Warn,
    category_key,
    check_numbers,
    parse_numbers,
)
from bench.support import progress
from bench.support.arrays import FloatArray
from bench.support.files import FORMAT

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class ColumnEncoding:
    """One feature for a column of numbers, or one indicator for each of its `categories`."""

    name: str
    mean: list[float]
    scale: list[float]
    categories: list[str] | None = None
    decimal: DecimalMark = "."

    def standardise(self, raw: FloatArray) -> FloatArray:
        return ((raw - self.mean) / self.scale).astype(np.float32)

    def transform(self, column: Column, warn: Warn) -> FloatArray:
        if self.categories is None:
            values = check_numbers(column, parse_numbers(column.cells, self.decimal), self.decimal)
            return self.standardise(values[:, None])
        places = {key: place for place, key in enumerate(self.categories)}
        place_of = {cell: places.get(category_key(cell), -1) for cell in set(column.cells)}
        codes = np.array([place_of[cell] for cell in column.cells], np.int64)
        if (unseen := codes < 0).any():
            warn(
                f"{column.describe(int(unseen.argmax()))}, which no training row does. "
                f"{unseen.sum():,} such row(s) count as none of the column's categories."
            )
        # Row -1 is all zeros.
        return self.standardise(np.eye(len(places) + 1, len(places)))[codes]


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

    def transform(self, frame: "DataFrame") -> FloatArray:
        """Features of new rows. Messages number them as lines below a header."""
        names = [fold(str(name)) for name in frame.columns]
        if absent := [own.name for own in self.columns if names.count(fold(own.name)) != 1]:
            raise BenchError(f"The rows need exactly one column named {listing(absent)}.")
        parts = []
        for own in self.columns:
            series = frame.iloc[:, names.index(fold(own.name))]
            if "none" in (own.categories or ()) and series.isna().any():
                progress.warn(
                    f"Column '{own.name}' has missing values, and a category 'None' that pandas "
                    "reads as one. Read the file with keep_default_na=False."
                )
            mark = own.decimal if own.categories is None else "."
            cells = [
                "" if missing else _as_cell(value, mark)
                for value, missing in zip(series.tolist(), series.isna(), strict=True)
            ]
            column = Column(own.name, cells, range(2, len(cells) + 2))
            parts.append(own.transform(column, progress.warn))
        return np.hstack(parts)


def _as_cell(value: Any, mark: DecimalMark) -> str:
    return value.strip() if isinstance(value, str) else str(value).replace(".", mark)
