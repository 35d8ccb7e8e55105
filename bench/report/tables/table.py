"""A table's content, apart from any format."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from string import ascii_lowercase
from typing import Literal

from bench.report.entries import Stat
from bench.report.wording import Note

ABSENT = "-"
Detail = Literal["short", "all", "none"]


@dataclass(frozen=True)
class Cell:
    text: str
    spread: str = ""  # what follows ±
    best: bool = False
    marks: tuple[str, ...] = ()  # of footnotes

    @classmethod
    def percent(cls, stat: Stat | None, marks: tuple[str, ...] = ()) -> "Cell":
        if stat is None:
            return cls(ABSENT, marks=marks)
        spread = "" if stat.std is None else f"{100 * stat.std:.1f}"
        return cls(f"{100 * stat.mean:.1f}", spread, marks=marks)


@dataclass(frozen=True)
class Heading:
    text: str
    over: str = ""  # neighbours that share this stand under it together
    numeric: bool = True


@dataclass
class Table:
    caption: str
    headings: list[Heading] = field(default_factory=list)
    sections: list[list[list[Cell]]] = field(default_factory=list)  # of rows; rules divide them
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # the runs' own; they follow the notes
    footnotes: dict[str, str] = field(default_factory=dict)  # text -> mark
    best: str = "highest"  # which mean is the best
    detail: Detail = "all"  # of the notes
    label: str | None = None  # for LaTeX's \ref

    @property
    def rows(self) -> list[list[Cell]]:
        return [row for section in self.sections for row in section]

    def explained(self, emphasis: str) -> list[str]:
        """The notes, and what a format's `emphasis` of a cell means."""
        best = f"{emphasis}: the {self.best} measured mean within its label budget."
        best = Note(best, f"{emphasis}: {self.best} within its label budget.")
        has_best = any(cell.best for row in self.rows for cell in row)
        return self.worded([*self.notes, *self.warnings, *[best] * has_best])

    def worded(self, notes: Sequence[str]) -> list[str]:
        """As much of them as `detail` asks for, each once."""
        if self.detail == "none":
            return []
        forms = (getattr(own, "short", own) if self.detail == "short" else own for own in notes)
        return list(dict.fromkeys(filter(None, forms)))

    def spans(self) -> list[tuple[str, int]]:
        """The upper line of headings, each with its number of columns; empty if there is none."""
        spans = [(over, len(list(run))) for over, run in groupby(h.over for h in self.headings)]
        return spans if any(over for over, _ in spans) else []

    def mark(self, texts: Sequence[str]) -> tuple[str, ...]:
        """The marks of these footnotes, which are added if they are new."""
        texts = self.worded(texts)
        for text in texts:
            self.footnotes.setdefault(text, _letters(len(self.footnotes)))
        return tuple(self.footnotes[text] for text in texts)


def _letters(index: int) -> str:
    rest, last = divmod(index, len(ascii_lowercase))
    return (_letters(rest - 1) if rest else "") + ascii_lowercase[last]
