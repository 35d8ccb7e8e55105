"""The five output formats. People read a Table; programs read its records."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from bench.report.tables.latex import as_latex
from bench.report.tables.plain import as_markdown, as_text
from bench.report.tables.table import Table
from bench.support.files import FORMAT

Format = Literal["text", "md", "latex", "csv", "json"]

_NEGATIVE_NUMBER = re.compile(r"-([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def render(form: Format, tables: Sequence[Table], records: Sequence[Mapping[str, Any]]) -> str:
    if form == "json":
        return json.dumps({"format": FORMAT, "rows": records}, indent=1, allow_nan=False)
    if form == "csv":
        return _as_csv(records)
    return "\n\n".join(map({"text": as_text, "md": as_markdown, "latex": as_latex}[form], tables))


def csv_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return value if _NEGATIVE_NUMBER.fullmatch(value) else f"'{value}"
    return value


def _as_csv(records: Sequence[Mapping[str, Any]]) -> str:
    keys = list(dict.fromkeys(key for record in records for key in record))
    lines: list[list[Any]] = [
        [*keys, "format"],
        *([*map(record.get, keys), FORMAT] for record in records),
    ]
    return "\n".join(map(_csv_line, lines))


def _csv_line(values: Sequence[Any]) -> str:
    # The writer quotes \r and \n only if both are in its line ending.
    csv.writer(text := io.StringIO()).writerow(map(csv_cell, values))
    return text.getvalue().removesuffix("\r\n")
