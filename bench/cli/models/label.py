from pathlib import Path
from typing import Annotated

import typer

from bench.cli.data.source import data_settings
from bench.cli.options import DEFAULT_OUT, Backbone, DataSettings, Device, MoreSettings, Out
from bench.errors import BenchError
from bench.store.results import Store
from bench.support import progress
from bench.support.files import check_new_file


def label(
    file: Annotated[
        Path,
        typer.Argument(
            help="The data to label: a table with each row's class, or a folder of images."
        ),
    ],
    more_settings: MoreSettings = None,
    settings: DataSettings = None,
    n: Annotated[int, typer.Option("--n", "-n", min=1, help="How many rows to ask for.")] = 20,
    test: Annotated[
        bool,
        typer.Option(
            "--test", help="Ask for random test rows. Their labels are needed to score the groups."
        ),
    ] = False,
    sheet: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.csv",
            help="The CSV file in which you write the labels.",
            show_default="NAME-labels.csv",
        ),
    ] = None,
    phrases: Annotated[
        list[str] | None,
        typer.Option(
            "--phrase",
            metavar="VALUE=WORDS",
            help="Let an image-text model label the images. Repeat this for each value of the "
            "attribute, as in 'land=a photo of a forest'.",
        ),
    ] = None,
    pattern: Annotated[
        str | None,
        typer.Option(
            metavar="REGEX",
            help="Label each text yes or no, by whether it matches this regular expression.",
        ),
    ] = None,
    write: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.parquet",
            help="Write a copy of the table with the labels and a split, which `run` can read.",
        ),
    ] = None,
    model: Backbone = None,
    device: Device = "auto",
    out: Out = DEFAULT_OUT,
) -> None:
    """Ask for the attribute of a few rows in a sheet, and read the answers back."""
    from bench.api.applying.labelling import Labelling

    file, write = file.expanduser(), write and write.expanduser()
    sheet = (sheet or Path(f"{file.absolute().stem}-labels.csv")).expanduser()
    if sheet.suffix.lower() != ".csv" or sheet.resolve() == file.resolve():
        raise BenchError("--sheet must be a .csv file, and not the table itself.")
    if test and (write or pattern or phrases):
        raise BenchError("--test only asks for rows. Drop --write, --phrase and --pattern.")
    check_new_file(write)
    given = data_settings([*(settings or []), *(more_settings or [])])
    rows = Labelling(file, given, model, Store(out.expanduser()).cache, device)
    answered, page, guesses = rows.read_sheet(sheet), sheet.with_suffix(".html"), None
    if (rows.values != "").any():
        print(rows.counts().to_string())
    if pattern or phrases:
        rows.page_of_guesses(guesses := rows.guess(pattern, phrases or []), page)
        progress.note(f"Check the model-labelled rows in {page}")
    if write:
        rows.write(write, guesses)
        progress.note(f"Wrote {write}. If it names images, keep it in their table's folder.")
    elif guesses is None:
        if test or not answered.waiting:
            rows.ask(answered, n, test)
        rows.page_of_sheet(answered, page)
        progress.note(
            f"{len(answered.waiting):,} rows wait for their '{rows.attribute}' in {sheet}. See "
            f"them in {page}, fill them in, and repeat the command, or finish with --write."
        )
