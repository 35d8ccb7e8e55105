"""The DATASET argument."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bench.errors import BenchError

if TYPE_CHECKING:
    from bench.dataset import Dataset

Source = Annotated[
    str,
    typer.Argument(
        metavar="DATASET", help="The dataset to check: a name from `list`, a file or a folder."
    ),
]


def open_dataset(source: str, root: Path, assignments: list[str]) -> "Dataset":
    from bench import registry

    source, *others = registry.dataset_names([source])
    if others:
        raise BenchError("That file has several datasets. Name one, as in FILE.py:CLASS.")
    cls, settings = registry.find_dataset(source), data_settings(assignments)
    source = str(Path(source).expanduser().absolute()) if cls.suffixes else source
    return cls(source, root.expanduser().absolute(), settings)


def data_settings(assignments: list[str]) -> dict[str, Any]:
    if not assignments:
        return {}
    from bench.plan.grid import parse_assignments

    sections = parse_assignments(assignments)
    settings = sections.pop("data", {})
    for section, values in sections.items():
        raise BenchError(
            f"{section}.{next(iter(values))} is unused: only data.* settings apply here."
        )
    return settings
