from pathlib import Path
from typing import Annotated, Literal

import typer

from bench.cli.options import DEFAULT_OUT, Out, split_names
from bench.cli.reports.options import Form
from bench.errors import BenchError
from bench.support.files import atomic


def leaderboard(
    suite: Annotated[str, typer.Option(metavar="core|mini", help="The suite to rank on.")] = "core",
    kind: Annotated[
        Literal["tables", "text", "images"] | None,
        typer.Option(help="Rank on the tasks of this kind only."),
    ] = None,
    methods: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES", help="Add only these of your own methods to the reference results."
        ),
    ] = None,
    form: Form = "text",
    to: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.html",
            help="Write the leaderboard as an HTML page that can be sorted and filtered.",
        ),
    ] = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Rank the reference results and your own runs on a suite by Elo."""
    from bench.api.reports import row_name
    from bench.report.layout import arrange
    from bench.report.scope import check_named
    from bench.report.tables.formats import render
    from bench.store.results import Store
    from bench.suite.admission import suite_runs
    from bench.suite.definition import KINDS, Suite
    from bench.suite.page import leaderboard_page
    from bench.suite.standings import Standings, worth_table

    whole = Suite.named(suite)
    if not (tasks := [task for task in whole.tasks if kind in (None, KINDS[task])]):
        raise BenchError(f"{suite} has no task with {kind}. Drop --kind.")
    own = [] if methods is None else list(map(row_name, split_names(methods, "--methods")))
    entries = suite_runs(whole.narrowed(tasks), Store(out), True, own).held
    check_named("method", own, entries)
    layout = arrange(entries)
    if to is None:
        standings = Standings.of(layout)
        print(render(form, [standings.table(), worth_table(layout)], standings.records()))
        return
    if (path := to.expanduser()).is_dir():
        raise BenchError(f"--to needs a file, and {path} is a folder.")
    page = leaderboard_page(suite, layout)
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    print(path)
