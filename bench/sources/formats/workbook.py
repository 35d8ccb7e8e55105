"""Excel and OpenDocument workbooks."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from bench.errors import BenchError, unknown
from bench.sources.formats import limits
from bench.sources.formats.records import HEADER_WITHIN, Header, Record, collect, possible_headers
from bench.sources.formats.sheet import Reading, Sheet, listing

_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})([0-9]{1,7})"[^>]*(?<!/)><[vfi]')
_QUICKLY_READ, _MOST_CELLS_A_FILLED_ONE = 2_000_000, 1000


def read_workbook(path: Path, reading: Reading) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    _check_extent(path)
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names
            if reading.worksheet is not None:
                if reading.worksheet not in names:
                    raise unknown("data.sheet", reading.worksheet, names)
                names = [reading.worksheet]
            grids = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except CalamineError as error:
        raise BenchError(
            f"The workbook is damaged or protected ({error}). Save it again, without a password."
        ) from None
    name, header = _find_table(grids, reading)
    header.require(reading)
    if len(grids) > 1:
        reading.warn(f"Of the {len(grids)} sheets, only '{name}' is read.")
    grid = grids[name]
    stored, lines = collect(header, _records(grid, header.line), reading)
    typed = [
        replace(column, typed=any(_is_fraction(grid[line - 1][place]) for line in lines))
        for place, column in enumerate(stored)
    ]
    return Sheet(typed, lines)


def _find_table(grids: dict[str, list[list[Any]]], reading: Reading) -> tuple[str, Header]:
    possible = [
        (name, header)
        for name, grid in grids.items()
        for header in possible_headers(list(islice(_records(grid), HEADER_WITHIN)), reading)
    ]
    if not possible:
        raise BenchError("The workbook is empty. Export the table again.")
    fitting = dict.fromkeys(name for name, own in possible if not reading.absent_from(own.names))
    if len(fitting) > 1:
        raise BenchError(f"Sheets {listing(fitting)} each hold a table. Choose with data.sheet.")
    return min(possible, key=lambda own: (len(reading.absent_from(own[1].names)), -own[1].support))


def _records(grid: list[list[Any]], start: int = 1) -> Iterator[Record]:
    for line, values in enumerate(grid[start - 1 :], start):
        cells = [_as_text(value) for value in values]
        if any(map(str.strip, cells)):
            yield line, cells


def _as_text(value: Any) -> str:
    return (
        str(value).removesuffix(".0") if isinstance(value, float) else str(value).replace("\0", "")
    )


def _is_fraction(value: Any) -> bool:
    return isinstance(value, float) and not value.is_integer()


def _check_extent(path: Path) -> None:
    """The reader fills the rectangle up to the last cell, and aborts if that does not fit."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        limits.check_unpacked(sum(own.file_size for own in archive.infolist()), path.stat().st_size)
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/"):
                continue
            n_rows = n_columns = n_filled = 0
            with archive.open(name) as member:
                text = b""
                while chunk := member.read(2**20):
                    text = text[-200:] + chunk
                    if cells := _FILLED_CELL.findall(text):
                        n_filled, last = n_filled + len(cells), b"".join(cells[-1]).decode()
                        n_rows = max(n_rows, int(cells[-1][1]))
                        n_columns = max(n_columns, *map(_column_number, {own for own, _ in cells}))
            if n_rows * n_columns > limits.WORKBOOK_CELLS:
                raise BenchError(
                    f"A sheet reaches to row {n_rows:,} and column {n_columns:,}, and the limit is "
                    f"{limits.WORKBOOK_CELLS:,} cells. Delete stray cells, or save it as CSV."
                )
            if n_rows * n_columns > max(_QUICKLY_READ, n_filled * _MOST_CELLS_A_FILLED_ONE):
                raise BenchError(
                    f"A sheet has {n_filled:,} filled cells, but reaches to row {n_rows:,} and "
                    f"column {n_columns:,}. Its last is {last}. Delete the stray cells."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(letters[::-1]))
