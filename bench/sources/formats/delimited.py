"""Delimited text, as people and spreadsheets save it.

Python's csv module splits the cells: unlike pandas and Arrow, it tells on which line a row starts.
"""

import csv
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from bench.errors import BenchError
from bench.sources.formats import limits
from bench.sources.formats.records import HEADER_WITHIN, Header, Record, collect, possible_headers
from bench.sources.formats.sheet import Reading, Sheet
from bench.sources.formats.text import TextFile

_SEPARATORS = ",\t;|"


class _BadQuotes(BenchError):
    pass


def read_delimited(file: TextFile, reading: Reading) -> Sheet:
    csv.field_size_limit(limits.LINE_CHARACTERS)
    separator, header = _find_header(file, reading)

    def read(quoted: bool) -> Sheet:
        records = _records(file, separator, header.line - 1, quoted)
        rows = _whole_rows(records, separator, reading)
        return Sheet(*collect(header, rows, reading, separator), "Line", separator)

    try:
        return read(quoted=True)
    except _BadQuotes as error:
        if separator != "\t":
            raise
        # Many programs write tab-separated text without any quoting.
        try:
            sheet = read(quoted=False)
        except BenchError:
            raise error from None
        reading.warn("Its quotes do not enclose cells, so they count as text.")
        return sheet


def _records(
    file: TextFile, separator: str, after: int = 0, quoted: bool = True
) -> Iterator[Record]:
    """The rows that hold anything, below line `after`."""
    lines: Iterator[str] = islice(file.lines(), after, None)
    if separator == " ":
        # A space at the end would pass for an empty cell, and hide a row that lacks one.
        lines = (line.replace("\t", " ").rstrip() + "\n" for line in lines)
    reader = csv.reader(
        lines,
        delimiter=separator,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=True,
    )
    line = after + 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield line, cells
            line = after + reader.line_num + 1
    except csv.Error:
        raise _BadQuotes(
            f"Line {line} opens a quote that does not close at the end of its cell. "
            'Enclose the whole cell in quotes, and write each quote inside it as "".'
        ) from None


def _find_header(file: TextFile, reading: Reading) -> tuple[str, Header]:
    def under(separator: str) -> list[tuple[str, Header]]:
        rows: list[Record] = []
        with suppress(_BadQuotes):  # usual under the wrong separator
            for record in islice(_records(file, separator), HEADER_WITHIN):
                rows.append(record)
        return [(separator, header) for header in possible_headers(rows, reading)]

    def faults(found: tuple[str, Header]) -> tuple[int, int]:
        return len(reading.absent_from(found[1].names)), -found[1].support

    possible = [found for separator in _SEPARATORS for found in under(separator)]
    # Spaces are inside cells too, so they separate only where nothing else does.
    if not any(header.even and faults((mark, header)) < (0, 0) for mark, header in possible):
        with suppress(BenchError):  # a long text has more words than a table may have columns
            possible += [found for found in under(" ") if found[1].even]
    if not possible:
        if next(_records(file, ","), None):  # raises if a broken quote hid every row
            raise BenchError("No separator gives rows of equal length. Check data.columns.")
        raise BenchError("The file is empty. Export the table again.")
    separator, header = min(possible, key=faults)
    header.require(reading)
    return separator, header


def _whole_rows(records: Iterator[Record], separator: str, reading: Reading) -> Iterator[Record]:
    for line, cells in records:
        lines = separator.join(cells).split("\n")
        if lines[1:] and all(text.count(separator) == len(cells) - 1 for text in lines):
            message = f"A quote on line {line} joins lines that each look like a whole row."
            if separator == "\t":
                raise _BadQuotes(f"{message} Remove the quote, or the tabs inside the cell.")
            reading.warn(f"{message} If it is a stray one, remove it.")
        yield line, cells
