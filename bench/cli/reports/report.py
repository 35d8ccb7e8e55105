from pathlib import Path
from typing import Annotated

import typer

from bench.api.reports import row_name, scope
from bench.cli.options import DEFAULT_OUT, Out
from bench.cli.reports.options import (
    Baseline,
    Caption,
    Config,
    Datasets,
    Methods,
    Metric,
    Notes,
    Published,
    Where,
)
from bench.errors import BenchError
from bench.report.metrics import METRICS
from bench.report.scope import check_named
from bench.store.results import Store
from bench.support.files import atomic


def report(
    to: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Where to write the HTML page.", show_default="OUT/report.html"
        ),
    ] = None,
    metric: Metric = "worst-group",
    published: Published = False,
    methods: Methods = None,
    datasets: Datasets = None,
    where: Where = None,
    config: Config = None,
    baseline: Baseline = None,
    caption: Caption = None,
    notes: Notes = "short",
    out: Out = DEFAULT_OUT,
) -> None:
    """Write one self-contained HTML page of tables, comparisons, figures and provenance."""
    store, path = Store(out), (to or out / "report.html").expanduser()
    if path.is_dir():
        raise BenchError(f"--to needs a file, and {path} is a folder. Try {path / 'report.html'}.")
    wanted = scope(methods, datasets, where, False, config, out)
    entries, series = wanted.with_studies(store)
    if baseline and (baseline := row_name(baseline)) not in {
        e.config.method_title for e in entries
    }:
        check_named("method", [baseline], entries)
    caption = caption or (wanted.experiment.caption if wanted.experiment else None)
    figures = wanted.published_beside(entries, METRICS[metric]) if published else []
    from bench.report.page import report_page

    page = report_page(
        store,
        entries,
        series,
        figures,
        METRICS[metric],
        baseline,
        notes,
        caption,
        wanted.every(store),
    )
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    print(path)
