from pathlib import Path
from typing import Annotated

import typer

from bench.api.reports import scope
from bench.cli.options import DEFAULT_OUT, Out, Suite
from bench.cli.reports.options import Config, Datasets, Methods, Studies, Where
from bench.report.wording import count
from bench.store.results import Store
from bench.support import progress


def pack(
    file: Annotated[Path, typer.Argument(metavar="FILE.zip", help="The file to create.")],
    config: Config = None,
    suite: Suite = None,
    methods: Methods = None,
    datasets: Datasets = None,
    where: Where = None,
    studies: Studies = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Write runs, their predictions and your method's source to a file that others can merge."""
    from bench.api.sharing import pack as packing

    store, file = Store(out), file.expanduser()
    entries = scope(methods, datasets, where, studies, config, out, suite).entries(store)
    progress.note(f"Packed {count(packing.pack(entries, store, file), 'run')}.")
    print(file)
