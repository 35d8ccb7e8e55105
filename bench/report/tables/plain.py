"""Tables as text and as Markdown. Neither is ever wrapped or cut."""

import re
from collections.abc import Sequence

from rich.cells import cell_len

from bench.report.tables.table import Cell, Table

_GAP = "  "


def printable(text: str) -> str:
    """Line breaks and terminal escapes in a name become spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]", " ", text)


def as_text(table: Table) -> str:
    columns = [
        [printable(heading.text), *_aligned([row[index] for row in table.rows], heading.numeric)]
        for index, heading in enumerate(table.headings)
    ]
    widths = [max(map(cell_len, column)) for column in columns]
    upper, end = [], 0
    for over, span in table.spans():
        end += span
        room = sum(widths[end - span : end]) + len(_GAP) * (span - 1)
        widths[end - 1] += max(0, cell_len(over) - room)
        upper.append(_padded(printable(over), room))
    heading, *rows = (_GAP.join(map(_padded, line, widths)) for line in zip(*columns, strict=True))
    rule = "-" * (sum(widths) + len(_GAP) * (len(widths) - 1))
    lines = [printable(table.caption), "", *[_GAP.join(upper)] * bool(upper), heading, rule]
    for section in table.sections:
        lines += [*rows[: len(section)], rule]
        rows = rows[len(section) :]
    lines += map(printable, table.explained("Star"))
    lines += [f"[{mark}] {printable(text)}" for text, mark in table.footnotes.items()]
    return "\n".join(line.rstrip() for line in lines)


def as_markdown(table: Table) -> str:
    headings = [_escaped(": ".join(filter(None, [h.over, h.text]))) for h in table.headings]
    rows = [headings, ["---"] * len(headings), *(map(_markdown_cell, row) for row in table.rows)]
    paragraphs = [
        _escaped(table.caption),
        "\n".join(f"| {' | '.join(row)} |" for row in rows),
        "\n".join(map(_escaped, table.explained("Bold"))),
        "\n".join(f"- ({mark}) {_escaped(text)}" for text, mark in table.footnotes.items()),
    ]
    return "\n\n".join(filter(None, paragraphs))


def _aligned(cells: Sequence[Cell], numeric: bool) -> list[str]:
    width = max((len(cell.text) for cell in cells), default=0) * numeric
    return [
        printable(cell.text).rjust(width)
        + (f" ± {cell.spread}" if cell.spread else "")
        + " *" * cell.best
        + (f" [{','.join(cell.marks)}]" if cell.marks else "")
        for cell in cells
    ]


def _padded(text: str, width: int) -> str:
    return text + " " * (width - cell_len(text))


def _markdown_cell(cell: Cell) -> str:
    text = f"**{_escaped(cell.text)}**" if cell.best else _escaped(cell.text)
    spread = f" ± {cell.spread}" if cell.spread else ""
    return text + spread + (f" ({','.join(cell.marks)})" if cell.marks else "")


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", printable(text))
