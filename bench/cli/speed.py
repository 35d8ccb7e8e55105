from typing import Annotated

import typer

from bench.cli.options import (
    DEFAULT_DATA_ROOT,
    DEFAULT_OUT,
    DataRoot,
    Device,
    MoreSettings,
    Out,
    split_names,
)
from bench.errors import BenchError
from bench.report.tables.formats import Format

Sizes = Annotated[
    str,
    typer.Option(
        metavar="NAME,...",
        help="The benchmarks whose sizes are timed: waterbirds, celeba, multinli, "
        "civilcomments or all.",
    ),
]
Checks = Annotated[
    str,
    typer.Option(
        metavar="NAME,...",
        help="What to measure: passes, launches, plain, memory, rows, together, precision, "
        "dfr, cmr, classes, linear or all. docs/speed.md describes each.",
    ),
]
Scale = Annotated[
    float, typer.Option(metavar="FACTOR", help="Multiply every number of rows by this factor.")
]


def speed(
    more_settings: MoreSettings = None,
    sizes: Sizes = "all",
    checks: Checks = "passes,launches,plain,memory",
    datasets: Annotated[
        str | None,
        typer.Option(metavar="NAMES", help="Time stage 1 on these images or texts instead."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="With --datasets, change a stage1 or data setting."
        ),
    ] = None,
    data_root: DataRoot = DEFAULT_DATA_ROOT,
    scale: Scale = 1.0,
    device: Device = "auto",
    form: Annotated[
        Format,
        typer.Option("--format", help="The output format. csv and json hold unrounded numbers."),
    ] = "text",
    out: Out = DEFAULT_OUT,
) -> None:
    """Time stage 2 at the sizes of the GSR paper's datasets, or stage 1 on a dataset."""
    if not 0 < scale <= 1000:
        raise BenchError(f"Invalid --scale {scale:g}. Give a number above 0 and up to 1000.")
    from bench.plan.grid import Grid, parse_assignments
    from bench.speed.suite import describe, measure, measure_backbones
    from bench.training.devices import resolve_device

    where = resolve_device(device)
    given = parse_assignments([*(settings or []), *(more_settings or [])])
    if datasets is not None:
        grid = Grid(["erm"], split_names(datasets, "--datasets"), [1], given, data_root=data_root)
        caption, figures = "Stage 1", measure_backbones(grid, scale, where)
    elif given:
        raise BenchError("--set applies to the stage 1 of a dataset. Add --datasets, or drop it.")
    else:
        caption = "Fits on synthetic features"
        figures = measure(
            split_names(sizes, "--sizes"), split_names(checks, "--checks"), scale, where
        )
    print(describe(caption, figures, scale, where, form))
