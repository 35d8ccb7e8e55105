from typing import Annotated

import typer

from bench.cli.options import DEFAULT_OUT, Device, Out, split_names
from bench.errors import BenchError
from bench.report.tables.formats import Format

Sizes = Annotated[
    str,
    typer.Option(metavar="NAME,...", help="waterbirds, celeba, multinli, civilcomments; or all."),
]
Checks = Annotated[
    str,
    typer.Option(
        metavar="NAME,...",
        help="sweeps, plain, memory, rows, together, precision, dfr, cmr, classes; or all.",
    ),
]
Scale = Annotated[float, typer.Option(metavar="FACTOR", help="Multiplies every number of rows.")]


def speed(
    sizes: Sizes = "all",
    checks: Checks = "sweeps,plain,memory",
    scale: Scale = 1.0,
    device: Device = "auto",
    form: Annotated[Format, typer.Option("--format", help="csv and json are unrounded.")] = "text",
    out: Out = DEFAULT_OUT,
) -> None:
    """Time GSR's stage 2 on synthetic features at the paper's sizes. Stores nothing."""
    if not 0 < scale <= 1000:
        raise BenchError(f"Invalid --scale {scale:g}. Give a number above 0 and up to 1000.")
    from bench.speed.suite import describe, measure
    from bench.training.devices import resolve_device

    where = resolve_device(device)
    figures = measure(split_names(sizes, "--sizes"), split_names(checks, "--checks"), scale, where)
    print(describe(figures, scale, where, form))
