import csv
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from bench.api.reports import scope
from bench.cli.options import DEFAULT_OUT, Device, Out
from bench.cli.reports.options import Studies, Where
from bench.errors import BenchError
from bench.report.tables.formats import csv_cell
from bench.store.results import INFERRED, WEIGHTS, Result, Store
from bench.support import progress
from bench.support.files import read_arrays

app = typer.Typer(
    no_args_is_help=True,
    help="Export one run's sample weights, inferred groups, model or features.",
)

Method = Annotated[
    str,
    typer.Option(
        metavar="NAME", help="The method whose run is exported, or the Python file that defines it."
    ),
]
Dataset = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The run's dataset. Give it if the method has run on several."
    ),
]
Seed = Annotated[
    int | None, typer.Option(help="The run's seed. The default is the lowest that has finished.")
]
DataRoot = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="The folder that holds the data, if they have moved since the run."
    ),
]


@app.command()
def weights(
    method: Method = "gsr",
    dataset: Dataset = None,
    seed: Seed = None,
    where: Where = None,
    studies: Studies = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Print the learned sample weights as CSV, keyed by your row ids or file names."""
    result = _exported(Store(out), method, dataset, seed, where, studies)
    if not (result.folder / WEIGHTS).is_file():
        raise BenchError(f"{method} learns no sample weights. Choose another, such as gsr.")
    _print_rows(result, Store(out), WEIGHTS, {"weight": "weights"})


@app.command()
def groups(
    method: Method,
    dataset: Dataset = None,
    seed: Seed = None,
    where: Where = None,
    studies: Studies = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Print the groups that a method inferred for the training rows, as CSV."""
    result = _exported(Store(out), method, dataset, seed, where, studies)
    if not (result.folder / INFERRED).is_file():
        raise BenchError(
            f"This run of {method} holds no inferred groups. Joined methods store them, as do "
            f"xrm, ssa and jtt since release 0.2.0. For an older run, delete {result.folder} and "
            "repeat its command."
        )
    columns = {"group": "inferred_groups", "attribute": "inferred_attributes"}
    _print_rows(result, Store(out), INFERRED, columns)


def _print_rows(result: Result, store: Store, file: str, columns: dict[str, str]) -> None:
    from bench.api.export.origins import current_ids

    stored, names = read_arrays(result.folder / file), result.content["class_names"]
    if (ids := current_ids(result, store, stored["rows"])) is None:
        ids = stored["ids"]
    values = {heading: stored[key] for heading, key in columns.items() if key in stored}
    writer = csv.writer(sys.stdout)
    writer.writerow(["id", "label", *values])
    for row_id, y, *own in zip(ids, stored["y"], *values.values(), strict=True):
        writer.writerow([csv_cell(str(row_id)), csv_cell(names[y]), *own])


@app.command()
def model(
    folder: Annotated[
        Path, typer.Argument(help="The folder to create. bench.load_model and `predict` read it.")
    ],
    method: Method = "gsr",
    dataset: Dataset = None,
    seed: Seed = None,
    where: Where = None,
    studies: Studies = False,
    data_root: DataRoot = None,
    form: Annotated[
        Literal["bench", "onnx"],
        typer.Option(
            "--format", help="With onnx, the folder also gets the model as an ONNX graph."
        ),
    ] = "bench",
    out: Out = DEFAULT_OUT,
) -> None:
    """Write the trained model, with its backbone and preprocessing, to a folder."""
    from bench.api.export.model import export_model

    store = Store(out)
    result = _exported(store, method, dataset, seed, where, studies)
    export_model(result, store, folder, data_root, form == "onnx")
    print(folder)


@app.command()
def features(
    file: Annotated[Path, typer.Argument(metavar="FILE.npz", help="The feature file to create.")],
    method: Method = "gsr",
    dataset: Dataset = None,
    seed: Seed = None,
    where: Where = None,
    studies: Studies = False,
    data_root: DataRoot = None,
    device: Device = "auto",
    out: Out = DEFAULT_OUT,
) -> None:
    """Write the run's features, with their labels, groups and ids, as a feature file."""
    from bench.api.export.features import export_features
    from bench.training.devices import resolve_device

    store = Store(out)
    result = _exported(store, method, dataset, seed, where, studies)
    export_features(result, store, file, data_root, resolve_device(device))
    print(file)


def _exported(store: Store, *choice: Any) -> Result:
    result = one_run(store, *choice)
    progress.note(f"Exporting {result.folder}")
    return result


def one_run(
    store: Store,
    method: str,
    dataset: str | None,
    seed: int | None,
    where: list[str] | None,
    studies: bool,
) -> Result:
    # A Python file is run here, which also brings the classes that its runs need.
    wanted = scope([method], [dataset] if dataset else None, where, studies)
    entries = [entry for entry in wanted.entries(store) if entry.results]
    if not entries:
        raise BenchError(f"No run of {method} has finished. See: python -m bench status")
    if entries[1:]:
        choices = "; ".join(
            f"--where {method}.id={entry.config.id[:6]} ({entry.config.dataset})"
            for entry in entries
        )
        raise BenchError(
            f"{len(entries)} sets of runs match; `table` shows how they differ. Add --dataset, "
            f"--where KEY=VALUE, or one of: {choices}."
        )
    results = entries[0].results
    seed = min(results) if seed is None else seed
    if seed not in results:
        raise BenchError(
            f"Seed {seed} has not finished. Choose from: {', '.join(map(str, results))}."
        )
    return results[seed]
