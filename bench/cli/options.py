"""Options that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from bench.api import arguments
from bench.errors import BenchError
from bench.search import Rule

DEFAULT_OUT = arguments.DEFAULT_OUT
DEFAULT_DATA_ROOT = Path("data")

Out = Annotated[
    Path,
    typer.Option(
        metavar="DIR", help="Folder of runs and caches.", callback=lambda out: out.expanduser()
    ),
]
DataRoot = Annotated[Path, typer.Option(metavar="DIR", help="Folder that holds the datasets.")]
Device = Annotated[str, typer.Option(metavar="auto|cpu|cuda|cuda:N", help="Where to compute.")]
Suite = Annotated[
    str | None, typer.Option(metavar="core|mini", help="The benchmark's tasks, under its rules.")
]
Jobs = Annotated[
    int, typer.Option(min=1, metavar="N", help="Local workers, which share the cores and GPUs.")
]
Cluster = Annotated[
    str | None,
    typer.Option(metavar="PROFILE", help="Submit to Slurm, with this profile's name or TOML file."),
]
Select = Annotated[
    Rule | None,
    typer.Option(
        help="The validation accuracy that chooses checkpoints and a search's winner.",
        show_default="each method's own",
    ),
]
NoWait = Annotated[bool, typer.Option("--no-wait", help="With --cluster: return once submitted.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the plan, and run nothing.")]


def split_names(text: str, option: str) -> list[str]:
    names = [name.strip() for name in text.split(",") if name.strip()]
    if not names:
        raise BenchError(f"{option} is empty. Give names with commas between them.")
    return names


def listed(heading: str, lines: Sequence[str], most: int = 20) -> str:
    more = [f"And {len(lines) - most:,} more."] * (len(lines) > most)
    return "\n".join([heading, *lines[:most], *more])
