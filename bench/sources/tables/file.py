"""Reads delimited text as people and spreadsheets save it, into named columns of text."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from bench.errors import BenchError, unknown
from bench.support import progress

_SEPARATORS = ",\t;|"
_HEADER_WITHIN = 30  # rows
_BLOCK_ROWS = 512
_LONGEST_CELL = 2**31 - 1
# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

Record = tuple[int, list[str]]  # the line on which a row starts, and its cells


def fold(text: str) -> str:
    """The text without differences of letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def listing(items: Iterable[str], most: int = 8) -> str:
    quoted = [repr(item[:40]) for item in items]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: Sequence[str]  # without padding
    lines: Sequence[int]

    def describe(self, row: int) -> str:
        cell = self.cells[row]
        content = f"holds {cell[:60]!r}" if cell else "is empty"
        return f"Line {self.lines[row]}, column '{self.name}' {content}"


class Sheet:
    """A table's cells. Columns are found by name, whatever its letter case or padding."""

    def __init__(self, header: Sequence[str], records: Iterator[Record], separator: str) -> None:
        self.separator = separator
        self.names = [name or f"Unnamed: {place}" for place, name in enumerate(header)]
        self.lines: list[int] = []
        self._places: dict[str, int] = {}
        for place, name in enumerate(self.names):
            if (first := self._places.setdefault(fold(name), place)) != place:
                raise BenchError(
                    f"Columns {first + 1} and {place + 1} of the header are both named '{name}' "
                    "(letter case does not count). Rename one."
                )
        # Cells are kept joined: a Python string for each would take several times the file's size.
        self._blocks: list[list[str]] = []
        while block := list(islice(records, _BLOCK_ROWS)):
            lines, rows = zip(*block, strict=True)
            self.lines += lines
            self._blocks.append(["\0".join(cells) for cells in zip(*rows, strict=True)])
        if not self.lines:
            raise BenchError("The table has a header but no rows. Export it again.")

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return fold(name) in self._places

    def __getitem__(self, name: str) -> Column:
        if name not in self:
            raise unknown("column", name, self.names)
        place = self._places[fold(name)]
        cells = "\0".join(block[place] for block in self._blocks).split("\0")
        return Column(self.names[place], list(map(str.strip, cells)), self.lines)


class MissingColumns(BenchError):
    """The header lacks a required name. The caller adds the remedy."""


class _BadQuotes(BenchError):
    pass


def read_sheet(path: Path, required: Sequence[str], encoding: str | None = None) -> Sheet:
    """The header is the row that holds the `required` names. Errors leave the path to the caller.

    A byte-order mark decides the encoding; without one it is `encoding`, or UTF-8.
    """
    csv.field_size_limit(_LONGEST_CELL)
    try:
        source = _Source(path, _marked_encoding(path) or encoding or "utf-8")
        header = _find_header(source, required)
        try:
            return Sheet(header.names, _body(source, header, quoted=True), header.separator)
        except _BadQuotes as error:
            if header.separator != "\t":
                raise
            # Many programs write tab-separated text without any quoting.
            try:
                sheet = Sheet(header.names, _body(source, header, quoted=False), "\t")
            except BenchError:
                raise error from None
            progress.warn(f"{path.name}: its quotes do not enclose cells, so they count as text.")
            return sheet
    except OSError as error:
        raise BenchError(f"Cannot read the file ({error.strerror}). Check its path.") from None


def _marked_encoding(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PK\x03\x04" or start.startswith((b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise BenchError("This is a workbook or an archive. Unpack it, or save it as CSV UTF-8.")
    return next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)


@dataclass(frozen=True)
class _Source:
    path: Path
    encoding: str

    def lines(self) -> Iterator[str]:
        """Every kind of line end arrives as a line feed, inside cells too."""
        try:
            with self.path.open(encoding=self.encoding) as file:
                for number, line in enumerate(file, 1):
                    if "\0" in line:
                        raise BenchError(
                            f"Line {number} holds a NUL character. Remove it, or if the file is "
                            "UTF-16, set data.encoding=utf-16-le."
                        )
                    yield line
        except UnicodeError:
            raise self._undecodable() from None

    def records(self, separator: str, after: int = 0, quoted: bool = True) -> Iterator[Record]:
        """The rows that hold anything, below line `after`."""
        reader = csv.reader(
            islice(self.lines(), after, None),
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

    def _undecodable(self) -> BenchError:
        text = self.path.read_bytes().decode(self.encoding, "replace")
        place = max(text.find("\ufffd"), 0)
        line = len(re.findall(r"\r\n?|\n", text[:place])) + 1
        nearby = text[max(place - 15, 0) : place + 15]
        return BenchError(
            f"Line {line} is not {self.encoding} text, near {nearby!r}. Save the file as "
            "CSV UTF-8, or name its encoding, as in data.encoding=cp1252."
        )


@dataclass(frozen=True)
class _Header:
    separator: str
    line: int
    names: list[str]
    below_title: bool
    support: int  # cells in the first rows that line up under it

    def lacks(self, required: Sequence[str]) -> list[str]:
        present = set(map(fold, self.names))
        return [name for name in required if fold(name) not in present]


def _possible_headers(source: _Source, separator: str) -> Iterator[_Header]:
    """Each early row that is fuller than all above it. Others are data, even if one holds 'y'."""
    rows: list[Record] = []
    with suppress(_BadQuotes):  # usual under the wrong separator
        for record in islice(source.records(separator), _HEADER_WITHIN):
            rows.append(record)
    fullest = 0
    for place, (line, cells) in enumerate(rows):
        names = [cell.strip() for cell in cells]
        while not names[-1]:
            names.pop()
        if (fullness := len(set(names) - {""})) > fullest:
            fullest = fullness
            aligned = sum(len(other) == len(cells) for _, other in rows[place:])
            yield _Header(separator, line, names, place > 0, aligned * sum(map(bool, names[1:])))


def _find_header(source: _Source, required: Sequence[str]) -> _Header:
    possible = [found for mark in _SEPARATORS for found in _possible_headers(source, mark)]
    if not possible:
        next(source.records(","), None)  # raises if a broken quote hid every row
        raise BenchError("The file is empty. Export the table again.")
    header = min(possible, key=lambda found: (len(found.lacks(required)), -found.support))
    if absent := header.lacks(required):
        raise MissingColumns(
            f"There is no column {listing(absent)}: line {header.line}, taken as the header, has "
            f"{listing(header.names, 20)}."
        )
    if header.below_title:
        progress.warn(
            f"{source.path.name}: line {header.line} is the header; text above it is not read."
        )
    return header


def _body(source: _Source, header: _Header, quoted: bool) -> Iterator[Record]:
    separator, width = header.separator, len(header.names)
    records = source.records(separator, header.line - 1, quoted)
    next(records)
    for line, cells in records:
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise BenchError(
                f"Line {line} has {len(cells)} cell(s), and the header has {width}: "
                f"{separator.join(cells)[:80]!r}. Complete or delete the line, and put quotes "
                f"around any cell that holds {separator!r}."
            )
        cells = cells[:width]
        if cells == header.names:
            raise BenchError(f"Line {line} repeats the header. Delete it.")
        if _swallows_rows(cells, separator):
            message = f"A quote on line {line} joins lines that each look like a whole row."
            if separator == "\t":
                raise _BadQuotes(f"{message} Remove the quote, or the tabs inside the cell.")
            progress.warn(f"{source.path.name}: {message} If it is a stray one, remove it.")
        yield line, cells


def _swallows_rows(cells: list[str], separator: str) -> bool:
    lines = separator.join(cells).split("\n")
    return len(lines) > 1 and all(line.count(separator) == len(cells) - 1 for line in lines)
