"""Numbers in other clothes: dates, percentages and amounts of money."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bench.errors import BenchError
from bench.sources.formats.sheet import Column
from bench.sources.tables.values import is_no_number
from bench.support.arrays import FloatArray

ISO = "ISO8601"
DATE = re.compile(
    r"(\d{1,4}([-/. ])(\d{1,2}|[^\W\d]{3,9})\2\d{2,4}|\d{4}([-/.])\d\d?\4\d"
    r"|[^\W\d]{3,9} \d{1,2}, \d{4})([ T].*)?"
)
AMOUNT = re.compile(r"[-+−]?[$€£¥]\s?-?[\d., ]+|[-+−]?\.?\d[\d., ]*(\s?[%$€£¥]|\s[^\W\d]{1,3})")
_UNIT = re.compile(r"[%$€£¥]")
_YEAR_FIRST = re.compile(r"\d{4}-\d\d-\d\d")
_DAYS = (
    *(f"%d{mark}%m{mark}%Y" for mark in "/.-"),
    *(f"%m{mark}%d{mark}%Y" for mark in "/.-"),
    *(f"%Y{mark}%m{mark}%d" for mark in "/.-"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y"),
)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def _given(column: Column) -> list[str]:
    return [cell for cell in dict.fromkeys(column.cells) if not is_no_number(cell)]


def _first(column: Column) -> str:
    return next((cell for cell in column.cells if not is_no_number(cell)), "")


def shared_unit(column: Column) -> str | None:
    """The sign that all the column's amounts have."""
    if not (sign := _UNIT.search(_first(column))):
        return None
    alike = all(cell.count(sign[0]) == 1 and AMOUNT.fullmatch(cell) for cell in _given(column))
    return sign[0] if alike else None


def without_unit(column: Column, unit: str | None) -> Column:
    if unit is None:
        return column
    for row, cell in enumerate(column.cells):
        # 0.07 may be 7% or 0.07%.
        if unit == "%" and unit not in cell and not is_no_number(cell):
            raise BenchError(f"{column.describe(row)}, but the model read percentages. Write 7.2%.")
    return replace(column, cells=[cell.replace(unit, "").strip() for cell in column.cells])


def date_format(column: Column, asked: str | None) -> str | None:
    """The format that reads every cell, unless another reads them as other days."""
    first = _first(column)
    if not first or not (asked or DATE.fullmatch(first)):
        return None
    cells = _given(column)

    def fitting(forms: Sequence[str]) -> dict[bytes, str]:
        likely = (form for form in forms if not np.isnan(_days([first], form)).any())
        days = {form: _days(cells, form) for form in likely}
        return {own.tobytes(): form for form, own in days.items() if not np.isnan(own).any()}

    if asked and fitting([asked]):
        return asked
    if _YEAR_FIRST.match(first):
        found = fitting([ISO])
    else:
        found = fitting([day + time for day in _DAYS for time in _TIMES if DATE.fullmatch(first)])
    return found.popitem()[1] if len(found) == 1 else None


def read_dates(column: Column, form: str) -> FloatArray:
    """Days since 1970, or NaN where a date is missing."""
    cells = _given(column)
    days = dict(zip(cells, _days(cells, form), strict=True))
    if bad := next((cell for cell in cells if np.isnan(days[cell])), None):
        raise BenchError(f"{column.describe(column.cells.index(bad))}. Write dates as {form}.")
    return np.array([days.get(cell, np.nan) for cell in column.cells])


def _days(cells: Sequence[str], form: str) -> FloatArray:
    import pandas as pd

    fixed = [None if cell in ("now", "today") else cell for cell in cells]  # pandas reads the clock
    try:
        times = pd.to_datetime(fixed, format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise BenchError(
            f"data.date_format is invalid ({error}). Write it like %d/%m/%Y."
        ) from None
    return (times.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
