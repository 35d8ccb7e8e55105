from typing import Annotated

import typer

from bench.cli.options import DEFAULT_OUT, Out
from bench.cli.report_options import (
    Datasets,
    FigureFolder,
    Methods,
    Studies,
    Where,
    figure_folder,
    scope,
)
from bench.errors import BenchError, unknown
from bench.report.layout import arrange
from bench.store.results import Store

_HELP = "worst-mean, val-test, weight-steps, weights, noisy-weights or examples. Default: all."


def plot(
    kinds: Annotated[list[str] | None, typer.Argument(metavar="[KIND]...", help=_HELP)] = None,
    to: FigureFolder = None,
    methods: Methods = None,
    datasets: Datasets = None,
    where: Where = None,
    studies: Studies = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Draw figures of finished runs as PDF and PNG, and print their paths."""
    store, folder = Store(out), figure_folder(to, out)
    layout = arrange(scope(methods, datasets, where, studies).entries(store))
    from bench.report.figures.gallery import KINDS, score_drawings, weight_drawings

    for kind in kinds or ():
        if kind not in KINDS:
            raise unknown("figure", kind, KINDS)
    wanted = kinds or KINDS
    drawings = [*score_drawings(store, layout, wanted), *weight_drawings(layout, wanted)]
    for kind in kinds or ["worst-mean"]:
        if not any(drawing.name.startswith(f"{kind}-") for drawing in drawings):
            raise BenchError(f"No run here can be drawn as {kind}. It needs {KINDS[kind]}.")
    for drawing in drawings:
        print(*drawing.save(folder), sep="\n", flush=True)
