import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from bench.cli.data.source import Source, open_dataset
from bench.cli.options import (
    DEFAULT_DATA_ROOT,
    DEFAULT_OUT,
    DataRoot,
    DataSettings,
    MoreSettings,
    Out,
)
from bench.errors import BenchError
from bench.support import progress
from bench.support.columns import align
from bench.support.files import FORMAT

if TYPE_CHECKING:
    from bench.sources.audit import Audit

_FILES_NAMED = 10


def check(
    source: Source,
    more_settings: MoreSettings = None,
    settings: DataSettings = None,
    form: Annotated[
        Literal["text", "json"], typer.Option("--format", help="The output format.")
    ] = "text",
    data_root: DataRoot = DEFAULT_DATA_ROOT,
    out: Out = DEFAULT_OUT,
) -> None:
    """Print how a dataset is read, its group counts, and any missing or unreadable files."""
    from bench.sources.audit import audit

    found = audit(open_dataset(source, data_root, [*(settings or []), *(more_settings or [])]))
    as_json = {"format": FORMAT, **asdict(found)}
    print(json.dumps(as_json, indent=1) if form == "json" else _as_text(found))
    for warning in found.warnings:
        progress.warn(f"{found.dataset}: {warning}")
    problems = [
        f"{len(paths):,} {kind} image file(s):" + "".join(f"\n  {p}" for p in paths[:_FILES_NAMED])
        for kind, paths in (("missing", found.missing), ("unreadable", found.unreadable))
        if paths
    ]
    if problems:
        remedy = "Copy them again, or check --data-root. --format json lists them all."
        raise BenchError("\n".join([*problems, remedy]))


def _as_text(found: "Audit") -> str:
    def cell(count: int | None, official: int | None) -> str:
        own = "-" if count is None else f"{count:,}"
        return own if official is None else f"{own} ({official:,})"

    columns = [["group", *found.groups, "all rows"]]
    unknown = [None] * len(found.groups)
    for name, rows in found.rows.items():
        counts = map(cell, found.counts[name] or unknown, found.official_counts.get(name, unknown))
        heading = f"{name} (official)" if name in found.official_rows else name
        columns.append([heading, *counts, cell(rows, found.official_rows.get(name))])
    first, *widths = (max(map(len, column)) for column in columns)
    table = [
        "  ".join([group.ljust(first), *map(str.rjust, cells, widths)])
        for group, *cells in zip(*columns, strict=True)
    ]
    notes = []
    if found.matches_official is not None:
        verb = "match" if found.matches_official else "differ from"
        notes.append(f"The counts {verb} the official ones.")
    if found.stage1_rows is not None:
        notes.append(f"Networks may train on {found.stage1_rows:,} of the train rows.")
    if found.fingerprint:
        notes.append(f"Every input is readable. Fingerprint: {found.fingerprint}")
    files = [f"{role}: {path}" for role, path in found.files.items()]
    if found.columns:
        # Names are users' text, and may span lines.
        roles = [(" ".join(own.name.split()), own.role, own.type) for own in found.columns]
        files += ["", *align([("column", "role", "type"), *roles], n_left=3)]
    return "\n".join([found.dataset, *files, "", *table, "", *notes]).rstrip()
