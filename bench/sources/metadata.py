"""Reads the named columns of a benchmark's metadata, and checks their values.

Cells stay text until asked for, so a comment that is empty or reads "NA" is kept as it is.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bench.errors import BenchError
from bench.sources.formats.delimited import read_delimited
from bench.sources.formats.sheet import MissingColumns, Reading
from bench.sources.formats.text import TextFile
from bench.support import progress
from bench.support.arrays import Array, FloatArray, IntArray

SPLITS = ("train", "val", "test")
SUBPOPBENCH_COLUMNS = ("filename", "split", "y", "a")
_SPLIT_CODES = {word: code for code, name in enumerate(SPLITS) for word in (name, str(code))}


@dataclass(frozen=True)
class Metadata:
    path: Path
    columns: Mapping[str, Sequence[str]]
    lines: Sequence[int]  # where each row starts in the file

    def codes(self, column: str, count: int) -> IntArray:
        def code(cell: str) -> int | None:
            number = _number(cell)
            return int(number) if 0 <= number < count and number.is_integer() else None

        return self._parsed(column, code, f"a whole number from 0 to {count - 1}")

    def mapped(self, column: str, codes: Mapping[str, int]) -> IntArray:
        return self._parsed(
            column, lambda cell: codes.get(cell.removesuffix(".0")), f"one of {', '.join(codes)}"
        )

    def splits(self, column: str) -> IntArray:
        """Positions in `SPLITS`, from codes or words."""
        return self.mapped(column, _SPLIT_CODES)

    def fractions(self, column: str, empty: float | None = None) -> FloatArray:
        def fraction(cell: str) -> float | None:
            if not cell:
                return empty
            return number if 0 <= (number := _number(cell)) <= 1 else None

        return self._parsed(column, fraction, "a number from 0 to 1")

    def file_names(self, column: str) -> Array:
        """Each may appear once: a repeat could put a test image among the training rows."""
        lines: dict[str, int] = {}
        for line, cell in zip(self.lines, self.columns[column], strict=True):
            name = cell.replace("\\", "/")
            if not name or name in lines:
                problem = f"repeats {name} from line {lines[name]}" if name else "names no file"
                raise BenchError(f"{self.path}, line {line} {problem}. Copy the file again.")
            lines[name] = line
        return np.array(list(lines))

    def _parsed(self, column: str, parse: Callable[[str], Any], expected: str) -> Array:
        cells = self.columns[column]
        values = {cell: parse(cell.lower()) for cell in dict.fromkeys(cells)}
        for cell, value in values.items():
            if value is None:
                raise BenchError(
                    f"{self.path}, line {self.lines[cells.index(cell)]}: {column} is "
                    f"{cell!r:.60}, but must be {expected}. Correct it, or copy the file again."
                )
        return np.array([values[cell] for cell in cells])


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))  # no value here has a thousands separator
    except ValueError:
        return float("nan")


def read_metadata(path: Path, columns: Sequence[str]) -> Metadata:
    reading = Reading(lambda text: progress.warn(f"{path.name}: {text}"), columns, "utf-8")
    try:
        sheet = read_delimited(TextFile.open(path, reading), reading)
        return Metadata(path, {name: sheet[name].cells for name in columns}, sheet.lines)
    except MissingColumns as error:
        raise BenchError(
            f"{path} is not this dataset's file. {error} Check --data-root, or copy the file again."
        ) from None
    except BenchError as error:
        # Only users' own tables have a setting for the encoding.
        message = re.sub(r", or [^.]*data\.encoding=\S+$", ".", str(error))
        raise BenchError(f"{path}: {message} Or copy the published file again.") from None
