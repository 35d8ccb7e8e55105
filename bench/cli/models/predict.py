import csv
import sys
from pathlib import Path
from typing import Annotated

import typer

from bench.cli.data.source import data_settings
from bench.cli.options import DEFAULT_OUT, Device, MoreSettings, Out
from bench.report.tables.formats import csv_cell


def predict(
    model: Annotated[Path, typer.Argument(help="The folder that `export model` wrote.")],
    file: Annotated[
        Path,
        typer.Argument(
            help="The rows to predict: a table, a folder of images or texts, or a .npy file."
        ),
    ],
    more_settings: MoreSettings = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="data.KEY=VALUE",
            help="Name other columns, with data.text, data.image or data.id.",
        ),
    ] = None,
    device: Device = "cpu",
    out: Out = DEFAULT_OUT,
) -> None:
    """Print each row's predicted class and probabilities as CSV."""
    from bench.api.applying.predictions import predictions
    from bench.api.model import load_model

    given = data_settings([*(settings or []), *(more_settings or [])])
    lines = predictions(load_model(model.expanduser(), device), file.expanduser(), given)
    csv.writer(sys.stdout).writerows(map(csv_cell, line) for line in lines)
