from typing import Annotated

import typer

from bench.api import reports
from bench.cli.options import DEFAULT_OUT, Out
from bench.cli.report_options import Datasets, Form, Methods, Published, Studies, Where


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
    shown = reports.table(
        out,
        mean=mean,
        groups=groups,
        published=published,
        methods=methods,
        datasets=datasets,
        where=where,
        studies=studies,
    )
    print(shown.render(form))
