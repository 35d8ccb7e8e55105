"""Options of the commands that read results."""

from pathlib import Path
from typing import Annotated

import typer

from bench.errors import BenchError
from bench.report.metrics import METRICS, MetricName
from bench.report.tables.formats import Format
from bench.report.tables.table import Detail
from bench.store.results import Store

Methods = Annotated[str | None, typer.Option(metavar="NAMES", help="Only these, with commas.")]
Datasets = Annotated[str | None, typer.Option(metavar="NAMES", help="Only these, with commas.")]
Where = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="Only runs with this setting, as in gsr.steps=50 or protocol=shared. May be repeated.",
    ),
]
Studies = Annotated[bool, typer.Option("--studies", help="Include the runs made for a study.")]
Published = Annotated[bool, typer.Option("--published", help="Add published figures, marked.")]
Metric = Annotated[MetricName, typer.Option(metavar="NAME", help=f"Of test: {', '.join(METRICS)}.")]
Form = Annotated[Format, typer.Option("--format", help="csv and json hold unrounded fractions.")]
Config = Annotated[
    Path | None, typer.Option(metavar="FILE.toml", help="Only this experiment, as it names things.")
]
Reference = Annotated[bool, typer.Option("--reference", help="Add the suite's reference results.")]
Notes = Annotated[Detail, typer.Option(help="How much is said under a table.")]
Caption = Annotated[str | None, typer.Option(metavar="TEXT", help="In place of the table's own.")]
Label = Annotated[str | None, typer.Option(metavar="KEY", help="For LaTeX, as in tab:main.")]
Baseline = Annotated[
    str | None, typer.Option(metavar="NAME", help="Compare each other method with this one.")
]
FigureFolder = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where figures go.", show_default="OUT/_figures")
]


def figure_folder(to: Path | None, out: Path) -> Path:
    folder = (to or Store(out).own("figures")).expanduser()
    if folder.exists() and not folder.is_dir():
        raise BenchError(f"--to needs a folder, and {folder} is a file. Choose another path.")
    return folder
