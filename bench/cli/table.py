from typing import Annotated

import typer

from bench.cli.options import DEFAULT_OUT, Out
from bench.cli.report_options import Datasets, Form, Methods, Published, Studies, Where, scope
from bench.report.layout import arrange
from bench.report.tables.formats import render
from bench.report.tables.records import result_records
from bench.report.tables.results_table import results_table
from bench.store.results import Store


def table(
    form: Form = "text",
    mean: Annotated[bool, typer.Option("--mean", help="Add mean accuracy.")] = False,
    groups: Annotated[bool, typer.Option("--groups", help="Add each group's accuracy.")] = False,
    published: Published = False,
    methods: Methods = None,
    datasets: Datasets = None,
    where: Where = None,
    studies: Studies = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Print worst-group test accuracy by method and dataset, as mean ± std over seeds."""
    store, wanted = Store(out), scope(methods, datasets, where, studies)
    entries, figures = wanted.with_published(store) if published else (wanted.entries(store), [])
    layout = arrange(entries)
    if form in ("csv", "json"):
        print(render(form, [], result_records(layout, groups, figures)))
    else:
        print(render(form, [results_table(layout, mean=mean, groups=groups, figures=figures)], []))
