from typing import Annotated

import typer

from bench.api import reports
from bench.cli.options import DEFAULT_OUT, Out, Suite
from bench.cli.reports.options import (
    Config,
    Datasets,
    FigureFolder,
    Methods,
    Metric,
    Reference,
    Studies,
    Where,
    figure_folder,
)

_HELP = (
    "The figures to draw: worst-mean, tradeoff, overview, ranks, val-test, "
    "sensitivity, curves, budget, weight-steps, weights, noisy-weights or "
    "examples. The default is all that apply."
)


def plot(
    kinds: Annotated[list[str] | None, typer.Argument(metavar="[KIND]...", help=_HELP)] = None,
    metric: Metric = "worst-group",
    to: FigureFolder = None,
    methods: Methods = None,
    datasets: Datasets = None,
    where: Where = None,
    studies: Studies = False,
    config: Config = None,
    suite: Suite = None,
    reference: Reference = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Draw figures of finished runs as PDF and PNG, and print their paths."""
    folder = figure_folder(to, out)
    figures = reports.plot(
        kinds,
        out,
        metric=metric,
        methods=methods,
        datasets=datasets,
        where=where,
        studies=studies,
        config=config,
        suite=suite,
        reference=reference,
    )
    for drawing in figures.values():
        print(*drawing.save(folder), sep="\n", flush=True)
