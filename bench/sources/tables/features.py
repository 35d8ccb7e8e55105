"""Decides how each feature column is read, and fits its encoding on the training rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bench.data.checks import check_features
from bench.errors import BenchError
from bench.sources.tables.encoding import ColumnEncoding, TableEncoding
from bench.sources.tables.file import Column, Sheet, fold, listing
from bench.sources.tables.params import TableParams
from bench.sources.tables.values import (
    DecimalMark,
    Warn,
    check_numbers,
    fitting_marks,
    natural_order,
    parse_numbers,
    read_categories,
)
from bench.support.arrays import Array, BoolArray, FloatArray, IntArray

_FEW_CATEGORIES, _MOST_CATEGORIES = 20, 2000
_ORDERED = {
    "dates": re.compile(r"\d{1,4}([-/. ])(\d{1,2}|[^\W\d]{3,9})\1\d{2,4}([ T].*)?"),
    "amounts": re.compile(r"-?[$€£¥]\s?-?[\d., ]+|-?\d[\d., ]*([%$€£¥]|\s[^\W\d]{1,3})"),
}
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|idx|index)$)|[a-z]I[Dd]$")
_THOUSANDS_OR_DECIMALS = re.compile(r"\d[.,]\d{3}")

Fitted = tuple[ColumnEncoding, FloatArray]  # with the features of every row


@dataclass(frozen=True, eq=False)
class FeatureReader:
    sheet: Sheet
    params: TableParams
    y: IntArray
    train: BoolArray
    warn: Warn
    leaks: list[str] = field(default_factory=list)  # filled by `read`
    _constant: list[str] = field(default_factory=list)

    def read(self, names: Sequence[str]) -> tuple[FloatArray, TableEncoding]:
        """Features come in the order of their names, so moving a column changes nothing."""
        names = sorted(names, key=lambda name: natural_order(fold(name)))
        marks = self._decimal_marks(names)
        fitted = []
        for name in names:
            column = self.sheet[name]
            found = self._numbers(column, marks[name]) if name in marks else self._words(column)
            if found is not None:
                fitted.append(found)
        if not fitted:
            raise BenchError(
                "No column is left to learn from. Add feature columns that vary over the training "
                "rows, or name the inputs with data.image or data.text."
            )
        if self._constant:
            self.warn(f"Left out, as the same in every training row: {listing(self._constant)}.")
        encodings, parts = zip(*fitted, strict=True)
        return check_features("The encoded table", np.hstack(parts)), TableEncoding(encodings)

    def _decimal_marks(self, names: Sequence[str]) -> dict[str, DecimalMark]:
        """The columns of numbers. One that reads both ways takes the mark of the others."""
        categorical = set(map(fold, self.params.categorical))
        fitting = {
            name: marks
            for name in names
            if fold(name) not in categorical and (marks := fitting_marks(self.sheet[name]))
        }
        if self.params.decimal is not None:
            return dict.fromkeys(fitting, self.params.decimal)
        shown = {marks[0] for marks in fitting.values() if len(marks) == 1}
        return {
            name: marks[0] if len(marks) == 1 else self._settle(self.sheet[name], shown)
            for name, marks in fitting.items()
        }

    def _settle(self, column: Column, shown: set[DecimalMark]) -> DecimalMark:
        joined = " ".join(column.cells)
        if self.sheet.separator == "," and "," not in joined:
            shown = shown | {"."}
        if len(shown) == 1:
            return next(iter(shown))
        if not _THOUSANDS_OR_DECIMALS.search(joined):
            return "."
        row = next(r for r, cell in enumerate(column.cells) if _THOUSANDS_OR_DECIMALS.search(cell))
        raise BenchError(
            f"{column.describe(row)}, where the mark may set off decimals or thousands. "
            "Name the decimal mark: data.decimal=. or data.decimal=,"
        )

    def _numbers(self, column: Column, mark: DecimalMark) -> Fitted | None:
        values = check_numbers(column, parse_numbers(column.cells, mark), mark)
        if self._is_row_id(column, values):
            self.warn(
                f"Column '{column.name}' looks like a row id, so it is left out. "
                "Name it in data.id or data.ignore, or use it by listing data.features."
            )
            return None
        seen = values[self.train]
        if not seen.std() or not np.ptp(seen):
            self._constant.append(column.name)
            return None
        self._check_not_label(column, values)
        mean, scale = [float(seen.mean())], [float(seen.std())]
        encoding = ColumnEncoding(column.name, mean, scale, decimal=mark)
        return encoding, encoding.standardise(values[:, None])

    def _words(self, column: Column) -> Fitted | None:
        self._check_categorical(column)
        found = read_categories(column, self.warn)
        # In order of appearance, which no respelling moves.
        counts = Counter(found.codes[self.train].tolist())
        if len(counts) < 2:
            self._constant.append(column.name)
            return None
        self._check_not_label(column, found.codes)
        share = np.array(list(counts.values())) / self.train.sum()
        keys = [found.keys[code] if code >= 0 else "" for code in counts]
        scale = np.sqrt(share * (1 - share))
        encoding = ColumnEncoding(column.name, share.tolist(), scale.tolist(), keys)
        return encoding, encoding.transform(column, self.warn)

    def _check_categorical(self, column: Column) -> None:
        distinct = set(column.cells) - {""}
        asked = fold(column.name) in map(fold, self.params.categorical)
        usual = max(len(column.cells) / 2, _FEW_CATEGORIES)
        if len(distinct) > _MOST_CATEGORIES or (len(distinct) > usual and not asked):
            row = next(row for row, cell in enumerate(column.cells) if cell)
            insist = "" if len(distinct) > _MOST_CATEGORIES else " To insist, use data.categorical."
            raise BenchError(
                f"{column.describe(row)}, one of {len(distinct):,} different values in "
                f"{len(column.cells):,} rows: too many for a category. Name the column in "
                f"data.id, data.text or data.ignore, or convert it to plain numbers.{insist}"
            )
        for what, pattern in _ORDERED.items():
            matching = sorted(filter(pattern.fullmatch, distinct))
            if not asked and 2 * len(matching) > len(distinct) > 1:
                self.warn(
                    f"Column '{column.name}' holds {what}, such as {matching[0]!r}, which count "
                    "as unordered categories. Convert them to plain numbers to keep their order."
                )

    def _is_row_id(self, column: Column, values: FloatArray) -> bool:
        """In a table sorted by class, a row's number would give its label away."""
        if self.params.features or len(values) <= _FEW_CATEGORIES or (values % 1).any():
            return False
        if len(np.unique(values)) < len(values):
            return False
        # Deleted rows leave gaps in a count.
        counts_rows = np.ptp(values) < 2 * len(values) or np.ptp(np.sign(np.diff(values))) == 0
        return bool(counts_rows or _ID_NAME.search(column.name))

    def _check_not_label(self, column: Column, values: Array) -> None:
        y, values = self.y[self.train], values[self.train]
        by_class = np.zeros(y.max() + 1)
        by_class[y] = values
        if (by_class[y] == values).all() and len(set(by_class)) == len(by_class):
            self.leaks.append(
                f"Column '{column.name}' gives away the label on every training row. "
                "If it is a copy of the label, leave it out with data.ignore."
            )
