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

# `run` and `study` declare these options apart, since a config file may give `run`'s defaults.
METHODS_HELP = (
    "The methods to run, separated by commas. Each is a name from `list` or a Python file."
)
DATASETS_HELP = "The datasets, separated by commas. Each is a name from `list`, a file or a folder."
SEEDS_HELP = "The seeds, as numbers and ranges."
PROTOCOL_HELP = (
    "With shared, all methods get the same splits and backbone. With published, each gets those "
    "of its own paper."
)

Out = Annotated[
    Path,
    typer.Option(
        metavar="DIR",
        help="The folder that stores runs and caches.",
        callback=lambda out: out.expanduser(),
    ),
]
DataRoot = Annotated[Path, typer.Option(metavar="DIR", help="The folder that holds the datasets.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a setting, as in gsr.steps=50. A key starts with a method's name, "
        "stage1 or data; `list NAME` shows the keys.",
    ),
]
# So that one --set takes several values.
MoreSettings = Annotated[list[str] | None, typer.Argument(hidden=True, metavar="KEY=VALUE")]
DataSettings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="data.KEY=VALUE",
        help="Say how the data are read, as in data.label=income. `list FILE.csv` shows the keys.",
    ),
]
Backbone = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The pretrained model that turns images or texts into features."
    ),
]
Device = Annotated[
    str,
    typer.Option(
        metavar="auto|cpu|cuda|cuda:N",
        help="Where to compute. With auto, a GPU is used if there is one.",
    ),
]
Suite = Annotated[
    str | None,
    typer.Option(
        metavar="core|mini",
        help="Use the benchmark's tasks and rules. core has all 16 tasks, and mini has three.",
    ),
]
Jobs = Annotated[
    int,
    typer.Option(
        min=1,
        metavar="N",
        help="The number of worker processes. They share this machine's cores and GPUs.",
    ),
]
Cluster = Annotated[
    str | None,
    typer.Option(
        metavar="PROFILE",
        help="Submit the runs to Slurm. PROFILE is gpu, cpu, test, or a TOML file of your own.",
    ),
]
Select = Annotated[
    Rule | None,
    typer.Option(
        help="The validation accuracy that chooses checkpoints and a search's winner.",
        show_default="each method's own",
    ),
]
NoWait = Annotated[
    bool,
    typer.Option("--no-wait", help="With --cluster, return as soon as the jobs are submitted."),
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the plan, and run nothing.")]


def split_names(text: str, option: str) -> list[str]:
    names = [name.strip() for name in text.split(",") if name.strip()]
    if not names:
        raise BenchError(f"{option} is empty. Give names with commas between them.")
    return names


def listed(heading: str, lines: Sequence[str], most: int = 20) -> str:
    more = [f"And {len(lines) - most:,} more."] * (len(lines) > most)
    return "\n".join([heading, *lines[:most], *more])
