"""From rows of cells to a sheet: finds the header under any title, and checks the rows below."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

from bench.errors import BenchError
from bench.sources.formats import limits
from bench.sources.formats.sheet import MissingColumns, Reading, Stored, listing

HEADER_WITHIN = 30  # rows
_BLOCK_ROWS = 512

Record = tuple[int, list[str]]  # the line on which a row starts, and its cells


@dataclass(frozen=True)
class Header:
    names: list[str]
    line: int  # or the first row's, if the file has no header
    below_title: bool
    support: int  # cells in the first rows that line up under it
    even: bool  # whether all the first rows do
    row_names: bool = False  # R leaves their column out of the header

    def require(self, reading: Reading) -> None:
        if absent := reading.absent_from(self.names):
            source = (
                "it" if reading.names is not None else f"line {self.line}, taken as the header,"
            )
            raise MissingColumns(
                f"There is no column {listing(absent)}: {source} has {listing(self.names, 20)}."
            )
        if self.below_title:
            what = "the header" if reading.names is None else "the first row"
            reading.warn(f"Line {self.line} is {what}; text above it is not read.")


def possible_headers(rows: Sequence[Record], reading: Reading) -> Iterator[Header]:
    """Each early row that is fuller than all above it. Others are data, even if one holds 'y'."""
    limits.check_shape(0, max((len(cells) for _, cells in rows), default=0))
    if reading.names is not None:
        yield from _given_header(rows, reading.names)
        return
    fullest = 0
    for place, (line, cells) in enumerate(rows):
        names = _trimmed(cells)
        if (fullness := len(set(names) - {""})) <= fullest:
            continue
        fullest, below = fullness, [other for _, other in rows[place + 1 :]]
        row_names = _one_longer(below, len(cells)) and len(names) == len(cells)
        aligned = [
            len(o) == len(cells) + row_names or len(_trimmed(o)) == len(names) for o in below
        ]
        support = (1 + sum(aligned)) * sum(map(bool, names[1:]))
        yield Header([""] * row_names + names, line, place > 0, support, all(aligned), row_names)


def _one_longer(rows: Sequence[list[str]], width: int) -> bool:
    longer = len(rows) > 1 and all(len(cells) == width + 1 for cells in rows)
    return longer and any(cells[-1].strip() for cells in rows)


def _given_header(rows: Sequence[Record], names: Sequence[str]) -> Iterator[Header]:
    widths = [len(_trimmed(cells)) for _, cells in rows]
    if (first := next((place for place, width in enumerate(widths) if width > 1), None)) is None:
        return
    names = list(names) or [str(place + 1) for place in range(max(widths))]
    aligned = [width <= len(names) <= len(c) for width, (_, c) in zip(widths, rows, strict=True)]
    support = sum(aligned) * len(names) + 1
    yield Header(names, rows[first][0], first > 0, support, all(aligned[first:]))


def _trimmed(cells: list[str]) -> list[str]:
    names = [cell.strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def collect(
    header: Header, records: Iterator[Record], reading: Reading, separator: str = ","
) -> tuple[list[Stored], list[int]]:
    """The columns, and each row's line. `records` start at the header's line."""
    body = _checked(header, records, reading, separator)
    lines: list[int] = []
    blocks: list[list[str]] = []
    while block := list(islice(body, _BLOCK_ROWS)):
        numbers, rows = zip(*block, strict=True)
        lines += numbers
        limits.check_shape(len(lines), len(header.names))
        blocks.append(["\0".join(cells) for cells in zip(*rows, strict=True)])

    def read(place: int) -> list[str]:
        return "\0".join(block[place] for block in blocks).split("\0")

    if header.row_names:
        # A separator inside one column's cells makes every row too long as well.
        if len(set(read(0))) < len(lines):
            raise BenchError(
                f"Every row has one cell more than the header on line {header.line}, and the "
                "first cells repeat, so they are not row names. Complete the header, or put "
                f"quotes around any cell that holds {separator!r}."
            )
        reading.warn("The header is one cell short, so each row's first cell is its name, as in R.")
    return [Stored(name, partial(read, place)) for place, name in enumerate(header.names)], lines


def _checked(
    header: Header, records: Iterator[Record], reading: Reading, separator: str
) -> Iterator[Record]:
    width, source = len(header.names), "data.columns" if reading.names else "the header"
    for line, cells in islice(records, reading.names is None, None):
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise BenchError(
                f"Line {line} has {len(cells)} cell(s), and {source} has {width}: "
                f"{separator.join(cells)[:80]!r}. Complete or delete the line, and put quotes "
                f"around any cell that holds {separator!r}."
            )
        if (cells := cells[:width]) == header.names and reading.names != ():
            remedy = "Drop data.columns" if reading.names else "Delete it"
            raise BenchError(f"Line {line} repeats the header. {remedy}.")
        yield line, cells
