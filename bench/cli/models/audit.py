from pathlib import Path
from typing import Annotated

import typer

from bench.cli.data.source import data_settings
from bench.cli.export import DataRoot, Dataset, Seed, one_run
from bench.cli.options import DEFAULT_OUT, Backbone, DataSettings, Device, MoreSettings, Out
from bench.cli.reports.options import Where
from bench.errors import BenchError
from bench.store.results import Store
from bench.support import progress
from bench.support.files import check_new_file


def audit(
    file: Annotated[
        Path | None,
        typer.Argument(help="A table with each row's class and your model's prediction."),
    ] = None,
    more_settings: MoreSettings = None,
    predicted: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The column that holds the predicted classes."),
    ] = None,
    settings: DataSettings = None,
    method: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Audit a finished run of this method instead of a file."),
    ] = None,
    dataset: Dataset = None,
    seed: Seed = None,
    where: Where = None,
    data_root: DataRoot = None,
    model: Backbone = None,
    to: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Where to write the HTML page.", show_default="OUT/audit.html"
        ),
    ] = None,
    write: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.parquet",
            help="Write a copy of the table with a column that marks the rows of one slice.",
        ),
    ] = None,
    chosen: Annotated[
        int, typer.Option("--slice", min=0, help="The number of the slice that --write marks.")
    ] = 0,
    device: Device = "auto",
    out: Out = DEFAULT_OUT,
) -> None:
    """Find the slices of rows on which a model fails, without group labels."""
    from bench.api.applying.audits import audit_file, audit_run, write_with_slice

    given = data_settings([*(settings or []), *(more_settings or [])])
    if (page := (to or out / "audit.html").expanduser()).is_dir():
        raise BenchError(f"--to needs a file, and {page} is a folder.")
    check_new_file(write and write.expanduser())
    if file and predicted and not (method or dataset or where or data_root) and seed is None:
        found, sheet = audit_file(file.expanduser(), predicted, given, model, 0, device)
        if write:
            write_with_slice(sheet, predicted, found.members(chosen), write.expanduser())
            progress.note(
                f"Its column `slice` is an attribute: --datasets {write} --set data.group=slice"
            )
    elif method and not (file or predicted or given or write):
        result = one_run(Store(out), method, dataset, seed, where, False)
        progress.note(f"Auditing the validation rows of {result.folder}")
        found = audit_run(result, Store(out), data_root, model, 0, device)
    else:
        raise BenchError(
            "Give either FILE --predicted COLUMN, which takes --set and --write, or --method NAME, "
            "which takes --dataset, --seed, --where and --data-root."
        )
    print(found)
    progress.note(f"The page is {found.save(page)}")
