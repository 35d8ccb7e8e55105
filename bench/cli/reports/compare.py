from typing import Annotated

import typer

from bench.api import reports
from bench.cli.options import DEFAULT_OUT, Out, Suite
from bench.cli.reports.options import (
    Baseline,
    Caption,
    Config,
    Datasets,
    Form,
    Label,
    Methods,
    Metric,
    Notes,
    Reference,
    Studies,
    Where,
)


def compare(
    first: Annotated[
        str | None,
        typer.Argument(
            metavar="[A]", help="The first method. Without it, every pair of methods is compared."
        ),
    ] = None,
    second: Annotated[
        str | None,
        typer.Argument(
            metavar="[B]",
            help="The second method. Without it, A is compared with every other method. Name A "
            "twice to compare its settings.",
        ),
    ] = None,
    metric: Metric = "worst-group",
    level: Annotated[
        float, typer.Option(help="The confidence level of the intervals and the tests.")
    ] = 0.95,
    form: Form = "text",
    methods: Methods = None,
    datasets: Datasets = None,
    where: Where = None,
    studies: Studies = False,
    baseline: Baseline = None,
    config: Config = None,
    suite: Suite = None,
    reference: Reference = False,
    caption: Caption = None,
    label: Label = None,
    notes: Notes = "short",
    out: Out = DEFAULT_OUT,
) -> None:
    """Print A's test metric minus B's, with a paired confidence interval."""
    shown = reports.compare(
        first,
        second,
        out,
        metric=metric,
        level=level,
        methods=methods,
        datasets=datasets,
        where=where,
        studies=studies,
        baseline=baseline,
        config=config,
        suite=suite,
        reference=reference,
        caption=caption,
        label=label,
        notes=notes,
    )
    print(shown.render(form))
