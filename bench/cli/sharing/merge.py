from pathlib import Path
from typing import Annotated

import typer

from bench.cli.options import DEFAULT_OUT, Out, listed
from bench.errors import BenchError
from bench.report.wording import count
from bench.store.results import Store


def merge(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="FILE_OR_FOLDER",
            help="A file that `pack` wrote, or the --out folder of other runs.",
        ),
    ],
    out: Out = DEFAULT_OUT,
) -> None:
    """Add someone else's runs to your own. Nothing is overwritten, and no code is run."""
    from bench.api.sharing import merge as merging

    merged = merging.merge(source.expanduser(), Store(out))
    print(f"Added {count(merged.added, 'run')}; {merged.present:,} were here already.")
    if merged.refused:
        raise BenchError(listed(f"{count(len(merged.refused), 'run')} not added:", merged.refused))
