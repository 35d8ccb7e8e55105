"""The sheet that a person fills in. Its answers, and any columns they add, are always kept."""

import csv
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from bench.errors import BenchError
from bench.report.tables.formats import csv_cell
from bench.sources.formats.files import read_file
from bench.sources.formats.sheet import Reading, fold
from bench.sources.tables.values import category_key
from bench.support import progress
from bench.support.files import FORMAT, atomic, check_format

KEY = "key"


@dataclass(frozen=True)
class LabelSheet:
    path: Path
    attribute: str
    lines: dict[int, dict[str, str]]  # by the row's position in the table

    @classmethod
    def read(cls, path: Path, attribute: str, key_of: Callable[[int], str | None]) -> "LabelSheet":
        sheet = cls(path, fold(attribute), {})
        if not path.exists():
            return sheet
        try:
            read = read_file(path, Reading(progress.warn, [KEY, attribute]))
            keys, columns = read[KEY], {fold(name): read[name].cells for name in read.names}
            read[attribute]
            for version in set(map(category_key, read["format"].cells)) - {""}:
                check_format(int(version) if version.isdecimal() else version, path)
        except BenchError as error:
            raise BenchError(f"{path}: {error}") from None
        for line, key in enumerate(keys.cells):
            number = key.partition("-")[0].removeprefix("r")
            if not number.isdecimal() or key_of(row := int(number)) != key:
                raise BenchError(
                    f"{path}: {keys.describe(line)}, which fits no row of the table. If the table "
                    "has changed, restore it, or start another sheet with --sheet."
                )
            if row in sheet.lines:
                raise BenchError(f"{path}: {keys.describe(line)} again. Keep one line for it.")
            sheet.lines[row] = {name: cells[line] for name, cells in columns.items()}
        return sheet

    @property
    def answers(self) -> dict[int, str]:
        """Without those that say "cannot tell"."""
        given = {row: line[self.attribute] for row, line in self.lines.items()}
        return {row: own.removeprefix("'") for row, own in given.items() if category_key(own)}

    @property
    def waiting(self) -> list[int]:
        return [row for row, line in self.lines.items() if not line[self.attribute]]

    def add(self, lines: Iterable[tuple[int, Mapping[str, str]]]) -> None:
        for row, line in lines:
            self.lines[row] = {**line, self.attribute: "", "format": str(FORMAT)}
        names = list(dict.fromkeys(name for line in self.lines.values() for name in line))
        # With a byte-order mark, Excel reads it as UTF-8.
        with atomic(self.path) as new, new.open("w", encoding="utf-8-sig", newline="") as file:
            rows = [names, *([line.get(n, "") for n in names] for line in self.lines.values())]
            csv.writer(file).writerows(map(csv_cell, row) for row in rows)
