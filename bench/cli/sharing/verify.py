import random
from pathlib import Path
from typing import Annotated

import typer

from bench.api.reports import scope
from bench.cli.options import DEFAULT_OUT, Device, Out, listed
from bench.cli.reports.options import Datasets, Methods
from bench.errors import BenchError
from bench.report.wording import count
from bench.store.results import RESULT, Store


def verify(
    rerun: Annotated[
        int, typer.Option(min=0, metavar="N", help="Also make N runs again, drawn at random.")
    ] = 0,
    tolerance: Annotated[
        float,
        typer.Option(
            min=0, help="How far a rerun's worst-group accuracy may differ, as a fraction."
        ),
    ] = 0.01,
    methods: Methods = None,
    datasets: Datasets = None,
    data_root: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder that holds the data for --rerun.")
    ] = None,
    device: Device = "auto",
    out: Out = DEFAULT_OUT,
) -> None:
    """Recompute every stored score from its predictions, and fail on a difference."""
    from bench.api.sharing import verify as checks

    store, wanted = Store(out), scope(methods, datasets, None, studies=True)
    results = list(store.results())
    unread = set(out.glob(f"[!_]*/*/*/{RESULT}")) - {own.folder / RESULT for own in results}
    if methods or datasets:
        named = {(own.config.method, own.config.dataset) for own in wanted.entries(store)}
        results = [own for own in results if (own.config.method, own.config.dataset) in named]
    if not results and not unread:
        raise BenchError(f"No run has finished in {out}. Check --out.")
    faults = [*(f"{path} is damaged." for path in sorted(unread)), *checks.verify(results)]
    for result in random.sample(results, min(rerun, len(results))):
        stored = result.content["test"]["worst_group"]
        try:
            again = checks.rerun(result, store, data_root, device)
        except BenchError as error:
            faults.append(f"{result.folder} could not be made again: {error}")
            continue
        print(line := f"{result.folder}: worst group {stored:.4f}, and again {again:.4f}.")
        faults += [line] * (abs(again - stored) > tolerance)
    if faults:
        raise BenchError(listed(f"Found {count(len(faults), 'difference')}:", faults))
    print(f"The scores of {count(len(results), 'run')} follow from their predictions.")
