"""What a column's cells mean: categories or numbers, however they are spelled."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal

import numpy as np

from bench.errors import BenchError
from bench.sources.formats.sheet import Column, Warn, fold, listing
from bench.support.arrays import FloatArray, IntArray

DecimalMark = Literal[".", ","]
Markers = Sequence[str] | None  # what stands for a missing value; None is the usual ones

_MISSING = {"", "na", "n/a", "nan", "<na>", "null", "?", "#n/a"}
_LARGEST = 1e150  # its square still fits float64
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]{1,40}(\.[0-9]{0,40})?|\.[0-9]{1,40})(e[+-]?[0-9]{1,2})?")


def _number_pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{thousands} '’][0-9]{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?")


_NUMBER: dict[DecimalMark, re.Pattern[str]] = {
    ".": _number_pattern(".", ","),
    ",": _number_pattern(",", "."),
}
_THOUSANDS_OR_DECIMALS = re.compile(r"\d[.,]\d{3}")
_LEADING_ZERO = "\1"
_SHAPE = str.maketrans("0123456789" + _LEADING_ZERO, "1" * 10 + "0")
_TO_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def category_key(cell: str, usual_markers: bool = True) -> str:
    """One spelling for 'Cat', 'cat' and 'cat.', or for '1' and '1.0'; empty if it is missing."""
    key = fold(cell)
    if _PLAIN_NUMBER.fullmatch(key):
        digits = f"{Decimal(key):f}".removeprefix("-" if Decimal(key) == 0 else "")
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return "" if usual_markers and key in _MISSING else key.removesuffix(".") or key


def blanked(column: Column, markers: Markers) -> Column:
    """The column, with the user's markers of a missing value as empty cells."""
    if not markers:
        return column
    keys = {category_key(marker, False) for marker in markers}
    marked = {cell for cell in set(column.cells) if category_key(cell, False) in keys}
    return replace(column, cells=["" if cell in marked else cell for cell in column.cells])


def is_no_number(cell: str) -> bool:
    """Whether a cell among numbers or dates is a missing one. Stata and SAS write a dot."""
    return cell == "." or fold(cell) in _MISSING


def natural_order(key: str) -> tuple[Any, ...]:
    """Numbers by value, then words, with 'f2' before 'f10'."""
    if _PLAIN_NUMBER.fullmatch(key):
        return (0, Decimal(key), key)
    parts = re.split(r"([0-9]{1,40})", key)
    return (1, [int(part) if place % 2 else part for place, part in enumerate(parts)], key)


@dataclass(frozen=True, eq=False)
class Categories:
    codes: IntArray  # -1 where the value is missing
    keys: list[str]  # in natural order
    names: list[str]  # the commonest spelling of each


def read_categories(column: Column, warn: Warn, markers: Markers = None) -> Categories:
    column = blanked(column, markers)
    key_of: dict[str, str] = {}
    spellings: dict[str, list[str]] = {}
    for cell, _ in Counter(column.cells).most_common():
        key_of[cell] = category_key(cell, markers is None)
        spellings.setdefault(key_of[cell], []).append(cell)
    if merged := next((cells for cells in spellings.values() if len(cells) > 1), None):
        warn(
            f"{column.describe(column.cells.index(merged[1]))}, and {listing(merged)} count as "
            "one value. If they differ, rename one."
        )
    keys = sorted(spellings.keys() - {""}, key=natural_order)
    code_of = {key: code for code, key in enumerate(keys)} | {"": -1}
    codes = np.array([code_of[key_of[cell]] for cell in column.cells], np.int64)
    return Categories(codes, keys, [spellings[key][0] for key in keys])


def parse_numbers(cells: Sequence[str], mark: DecimalMark) -> FloatArray:
    """NaN for each cell that is no number under this decimal mark."""
    joined = "".join(cells)
    if "_" not in joined and (mark == "." or "." not in joined):  # Python reads 1_2 as 12
        plain = [cell.replace(mark, ".") or "nan" for cell in cells]
        with suppress(ValueError):
            return np.array(plain, np.float64)
    values = {cell: _parse_number(cell, mark) for cell in set(cells)}
    return np.array([values[cell] for cell in cells], np.float64)


def _parse_number(cell: str, mark: DecimalMark) -> float:
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return float(cell.translate(_TO_PLAIN[mark])) if _NUMBER[mark].fullmatch(cell) else np.nan


def fitting_marks(column: Column) -> list[DecimalMark]:
    """The decimal marks under which the most cells are numbers; none for a column of words.

    A column holds numbers if half of its cells do, or half of its distinct values.
    """
    marks = _best_marks(column.cells) or _best_marks(set(column.cells))
    return ["."] if marks and column.typed else marks


def settle_mark(column: Column, shown: set[DecimalMark], separator: str | None) -> DecimalMark:
    """For a column that reads both ways, the mark that the others have `shown`."""
    joined = " ".join(column.cells)
    if separator in (",", None) and "," not in joined:
        shown = shown | {"."}
    if len(shown) == 1:
        return next(iter(shown))
    if not _THOUSANDS_OR_DECIMALS.search(joined):
        return "."
    row = next(row for row, cell in enumerate(column.cells) if _THOUSANDS_OR_DECIMALS.search(cell))
    raise BenchError(
        f"{column.describe(row)}, where the mark may set off decimals or thousands. "
        "Name the decimal mark: data.decimal=. or data.decimal=,"
    )


def _best_marks(cells: Iterable[str]) -> list[DecimalMark]:
    # Apart from a leading zero, which digits a cell has does not decide whether it is a number.
    # So only a column's few shapes, such as -0.111, need parsing.
    joined = "\0" + "\0".join(cells)
    for start in ("\0", "\0-", "\0+"):
        joined = joined.replace(f"{start}0", f"{start}{_LEADING_ZERO}")
    shapes = Counter(joined.translate(_SHAPE)[1:].split("\0"))
    given = {shape: count for shape, count in shapes.items() if fold(shape) not in _MISSING}
    numbers = {
        mark: sum(n for shape, n in given.items() if not np.isnan(_parse_number(shape, mark)))
        for mark in _NUMBER
    }
    most = max(numbers.values())
    if not most or 2 * most < sum(given.values()):
        return []
    return [mark for mark, count in numbers.items() if count == most]


def read_numbers(column: Column, mark: DecimalMark) -> FloatArray:
    """NaN where a number is missing."""
    values = parse_numbers(column.cells, mark)
    doubtful = np.flatnonzero(~(np.abs(values) <= _LARGEST)).tolist()
    if not (bad := [row for row in doubtful if not is_no_number(column.cells[row])]):
        return values
    cell = column.cells[bad[0]]
    if not np.isnan(values[bad[0]]) or fold(cell).lstrip("+-") in ("inf", "infinity"):
        problem, remedy = "infinite or too large", "replace it"
    else:
        problem = f"not a number with the decimal mark '{mark}'"
        remedy = "correct it, list the column in data.categorical"
    raise BenchError(
        f"{column.describe(bad[0])}: {problem} ({len(bad):,} of {len(values):,} cells are "
        f"unusable). If it marks a missing value, list it in data.missing. Otherwise {remedy}, "
        "or leave the column out with data.ignore."
    )
