from dataclasses import replace
from typing import Annotated

import typer

from bench.cli.options import DEFAULT_OUT, Out
from bench.cli.report_options import Datasets, Form, Methods, Studies, Where, scope
from bench.errors import BenchError
from bench.report.layout import arrange
from bench.report.scope import check_named
from bench.report.tables.formats import render
from bench.store.results import Store


def compare(
    first: Annotated[
        str | None, typer.Argument(metavar="[A]", help="A method. Default: every pair.")
    ] = None,
    second: Annotated[
        str | None,
        typer.Argument(metavar="[B]", help="Default: every other. A again compares A's settings."),
    ] = None,
    level: Annotated[float, typer.Option(help="Confidence, for all intervals together.")] = 0.95,
    form: Form = "text",
    methods: Methods = None,
    datasets: Datasets = None,
    where: Where = None,
    studies: Studies = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Print A's worst-group test accuracy minus B's, with a paired confidence interval."""
    from bench.report.statistics import comparison

    if not 0.5 <= level <= 0.9999:
        raise BenchError(f"Invalid --level {level:g}. Give a share from 0.5 to 0.9999, as in 0.95.")
    wanted, named = scope(methods, datasets, where, studies), list(filter(None, [first, second]))
    if second or methods:
        wanted = replace(wanted, methods=[*named, *wanted.methods])
    entries = wanted.entries(Store(out))
    check_named("method", named, entries)
    layout = arrange(entries)
    pairs = comparison.find_pairs(layout, first, second)
    if not pairs:
        raise BenchError(
            "There is nothing to compare: a pair needs finished runs with a seed in common, on "
            "the same data and under the same protocol. See: python -m bench table"
        )
    found = comparison.compare_pairs(pairs, level)
    table = comparison.comparison_table(layout, found, level)
    print(render(form, [table], comparison.comparison_records(found, level)))
