"""What a column's cells mean: categories or numbers, however they are spelled."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal

import numpy as np

from bench.errors import BenchError
from bench.sources.tables.file import Column, fold, listing
from bench.support.arrays import BoolArray, FloatArray, IntArray

DecimalMark = Literal[".", ","]
Warn = Callable[[str], None]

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
_LEADING_ZERO = "\1"
_SHAPE = str.maketrans("0123456789" + _LEADING_ZERO, "1" * 10 + "0")
_TO_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def category_key(cell: str) -> str:
    """One spelling for 'Cat', 'cat' and 'cat.', or for '1' and '1.0'; empty if it is missing."""
    key = fold(cell)
    if _PLAIN_NUMBER.fullmatch(key):
        digits = f"{Decimal(key):f}".removeprefix("-" if Decimal(key) == 0 else "")
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return "" if key in _MISSING else key.removesuffix(".") or key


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


def read_categories(column: Column, warn: Warn) -> Categories:
    key_of: dict[str, str] = {}
    spellings: dict[str, list[str]] = {}
    for cell, _ in Counter(column.cells).most_common():
        key_of[cell] = category_key(cell)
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
        plain = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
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
    return _best_marks(column.cells) or _best_marks(set(column.cells))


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


def check_numbers(column: Column, values: FloatArray, mark: DecimalMark) -> FloatArray:
    bad: BoolArray = ~(np.abs(values) <= _LARGEST)
    if not bad.any():
        return values
    row = int(bad.argmax())
    cell = column.cells[row]
    if fold(cell) in _MISSING:
        problem, remedy = "a missing number", "Fill in or delete such rows"
    elif not np.isnan(values[row]) or fold(cell).lstrip("+-") in ("inf", "infinity"):
        problem, remedy = "infinite or too large", "Replace the value"
    else:
        problem = f"not a number with the decimal mark '{mark}'"
        remedy = "Correct it, list the column in data.categorical"
    raise BenchError(
        f"{column.describe(row)}: {problem} ({bad.sum():,} of {len(bad):,} cells are unusable). "
        f"{remedy}, or leave the column out with data.ignore."
    )
