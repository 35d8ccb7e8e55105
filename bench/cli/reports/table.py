from typing import Annotated

import typer

from bench.api import reports
from bench.cli.options import DEFAULT_OUT, Out, Suite
from bench.cli.reports.options import (
    Caption,
    Config,
    Datasets,
    Form,
    Label,
    Methods,
    Metric,
    Notes,
    Published,
    Reference,
    Studies,
    Where,
)


def table(
    metric: Metric = "worst-group",
    form: Form = "text",
    mean: Annotated[bool, typer.Option("--mean", help="Add mean accuracy.")] = False,
    groups: Annotated[bool, typer.Option("--groups", help="Add each group's accuracy.")] = False,
    ranks: Annotated[
        bool, typer.Option("--ranks", help="Add mean ranks over the datasets.")
    ] = False,
    published: Published = False,
    methods: Methods = None,
    datasets: Datasets = None,
    where: Where = None,
    studies: Studies = False,
    settings: Annotated[
        bool, typer.Option("--settings", help="Show hyperparameters, search spaces and times.")
    ] = False,
    config: Config = None,
    suite: Suite = None,
    reference: Reference = False,
    caption: Caption = None,
    label: Label = None,
    notes: Notes = "short",
    out: Out = DEFAULT_OUT,
) -> None:
    """Print a test metric by method and dataset, as mean ± std over seeds."""
    shown = reports.table(
        out,
        metric=metric,
        mean=mean,
        groups=groups,
        ranks=ranks,
        published=published,
        methods=methods,
        datasets=datasets,
        where=where,
        studies=studies,
        settings=settings,
        config=config,
        suite=suite,
        reference=reference,
        caption=caption,
        label=label,
        notes=notes,
    )
    print(shown.render(form))
