from pathlib import Path
from typing import Annotated

import typer

from bench.cli.data.source import open_dataset
from bench.cli.options import DEFAULT_DATA_ROOT, DEFAULT_OUT, DataRoot, Out, Suite
from bench.errors import BenchError
from bench.support import progress


def download(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[DATASET]", help="The dataset to download. `list` shows the names."
        ),
    ] = None,
    suite: Suite = None,
    mirror: Annotated[
        str | None,
        typer.Option(
            metavar="URL|DIR",
            help="Take the files from this web address or folder, and contact no other source.",
        ),
    ] = None,
    data_root: DataRoot = DEFAULT_DATA_ROOT,
    out: Out = DEFAULT_OUT,
) -> None:
    """Download a benchmark or a suite into --data-root. An interrupted download resumes."""
    from bench.suite import definition

    if source is not None and suite is None:
        return _download(source, mirror, data_root)
    if source is not None or suite is None:
        raise BenchError("Name either a dataset or a suite, as in waterbirds or --suite core.")
    failed = []
    for task in definition.Suite.named(suite).tasks:
        try:
            _download(task, mirror, data_root)
        except BenchError as error:
            progress.warn(f"{task}: {error}")
            failed.append(task)
    if failed:
        raise BenchError(
            f"Could not get {', '.join(failed)}; the reasons are above. Repeat the command, or "
            "run the other tasks with --datasets."
        )


def _download(source: str, mirror: str | None, root: Path) -> None:
    from bench.sources.downloads.download import download as download_into_root

    dataset = open_dataset(source, root, [])
    if folder := download_into_root(dataset, mirror):
        print(f"Downloaded {dataset.label} to {folder}.", flush=True)
    else:
        print(f"{dataset.root} already holds {dataset.label}.", flush=True)
