"""A table as named columns of text, whichever format it came from."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

from bench.errors import BenchError, unknown
from bench.sources.formats import limits

Warn = Callable[[str], None]


def fold(text: str) -> str:
    """The text without differences of letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def listing(items: Iterable[str], most: int = 8) -> str:
    quoted = [repr(item[:40]) for item in items]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def header_name(name: str) -> str:
    """The folded name in the file of a column that may be numbered as a repeat, as 'age#2' is."""
    return re.sub(r"#[0-9]+$", "", fold(name))


class MissingColumns(BenchError):
    """The header lacks a required name. The caller adds the remedy."""


@dataclass(frozen=True)
class Reading:
    """What the caller knows of a file."""

    warn: Warn
    required: Sequence[str] = ()  # names by which the header is known
    encoding: str | None = None
    worksheet: str | None = None
    names: Sequence[str] | None = None  # for a file without a header; empty numbers the columns
    caution: Warn | None = None  # for what makes scores mislead; default `warn`

    def absent_from(self, names: Iterable[str]) -> list[str]:
        present = set(map(fold, names))
        return [name for name in self.required if not {fold(name), header_name(name)} & present]


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: Sequence[str]  # without padding
    lines: Sequence[Any]  # where each row is in its file
    noun: str = "Line"
    typed: bool = False  # stored as numbers, so a dot is the decimal mark

    def place(self, row: int) -> str:
        return f"{self.noun.lower()} {self.lines[row]}"

    def describe(self, row: int) -> str:
        cell = self.cells[row]
        content = f"holds {cell[:60]!r}" if cell else "is empty"
        return f"{self.noun} {self.lines[row]}, column '{self.name}' {content}"


@dataclass(frozen=True, eq=False)
class Stored:
    """A column that is spelled out only on demand: Python strings take many times its size."""

    name: str
    read: Callable[[], Iterable[str]]
    typed: bool = False


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns are found by name, whatever its letter case or padding."""

    stored: Sequence[Stored]
    lines: Sequence[Any]
    noun: str = "Row"
    separator: str | None = None
    nested: Mapping[str, Any] = field(default_factory=dict)  # Arrow arrays of lists or of bytes
    lists_images: bool = False  # whether it was found beside image files

    def __post_init__(self) -> None:
        if not self.lines:
            raise BenchError("The table has a header but no rows. Export it again.")
        limits.check_shape(len(self.lines), len(self.stored))

    @cached_property
    def _versions(self) -> dict[str, list[Stored]]:
        """By folded name, the columns that have it. Identical ones count once."""
        named: dict[str, list[Stored]] = {}
        for place, column in enumerate(self.stored):
            name = column.name.strip() or f"Unnamed: {place}"
            named.setdefault(fold(name), []).append(replace(column, name=name))
        for key, columns in named.items():
            if columns[1:]:
                named[key] = list({tuple(map(str.strip, c.read())): c for c in columns}.values())
        return named

    @cached_property
    def _columns(self) -> dict[str, Stored]:
        columns = (
            replace(column, name=f"{column.name}#{number}") if versions[1:] else column
            for versions in self._versions.values()
            for number, column in enumerate(versions, 1)
        )
        return {fold(column.name): column for column in columns}

    @cached_property
    def names(self) -> list[str]:
        return [column.name for column in self._columns.values()]

    def is_repeat(self, name: str) -> bool:
        """Whether the header gives this name to columns that differ."""
        return len(self._versions.get(header_name(name), ())) > 1

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return fold(name) in self._columns or fold(name) in self._versions

    def __getitem__(self, name: str) -> Column:
        if name not in self:
            raise unknown("column", name, self.names)
        if (column := self._columns.get(fold(name))) is None:
            raise BenchError(
                f"{len(self._versions[fold(name)])} columns are named '{name}', and they differ. "
                f"In the data.* setting for it, choose one as '{name}#1' or '{name}#2'."
            )
        cells = list(map(str.strip, column.read()))
        return Column(column.name, cells, self.lines, self.noun, column.typed)

    def take(self, rows: Sequence[int]) -> Self:
        def pick(column: Stored) -> list[str]:
            cells = list(column.read())
            return [cells[row] for row in rows]

        return replace(
            self,
            stored=[replace(column, read=partial(pick, column)) for column in self.stored],
            lines=[self.lines[row] for row in rows],
            nested={name: values.take(rows) for name, values in self.nested.items()},
        )
