"""Options of the commands that read results."""

from pathlib import Path
from typing import Annotated

import typer

from bench.errors import BenchError
from bench.report.metrics import METRICS, MetricName
from bench.report.tables.formats import Format
from bench.report.tables.table import Detail
from bench.store.results import Store

Methods = Annotated[
    str | None, typer.Option(metavar="NAMES", help="Use only these methods, separated by commas.")
]
Datasets = Annotated[
    str | None, typer.Option(metavar="NAMES", help="Use only these datasets, separated by commas.")
]
Where = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="Leave out runs where a setting has another value, as in gsr.steps=50 or "
        "protocol=shared. You may repeat it.",
    ),
]
Studies = Annotated[bool, typer.Option("--studies", help="Include the runs made for a study.")]
Published = Annotated[
    bool,
    typer.Option(
        "--published", help="Add figures from papers, in rows that are marked as published."
    ),
]
Metric = Annotated[
    MetricName,
    typer.Option(metavar="NAME", help=f"The test metric. Choose from: {', '.join(METRICS)}."),
]
Form = Annotated[
    Format,
    typer.Option("--format", help="The output format. csv and json hold unrounded fractions."),
]
Config = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.toml",
        help="Use only the runs that this config file asks for, with its titles and caption.",
    ),
]
Reference = Annotated[bool, typer.Option("--reference", help="Add the suite's reference results.")]
Notes = Annotated[Detail, typer.Option(help="How much the notes under a table say.")]
Caption = Annotated[str | None, typer.Option(metavar="TEXT", help="Replace the table's caption.")]
Label = Annotated[
    str | None, typer.Option(metavar="KEY", help="The LaTeX label of the table, as in tab:main.")
]
Baseline = Annotated[
    str | None, typer.Option(metavar="NAME", help="Compare each other method with this one.")
]
FigureFolder = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="The folder to write the figures to.", show_default="OUT/_figures"
    ),
]


def figure_folder(to: Path | None, out: Path) -> Path:
    folder = (to or Store(out).own("figures")).expanduser()
    if folder.exists() and not folder.is_dir():
        raise BenchError(f"--to needs a folder, and {folder} is a file. Choose another path.")
    return folder
