import inspect
from collections.abc import Mapping
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table

from bench.cli.options import DEFAULT_OUT, Out
from bench.errors import unknown
from bench.params import Params
from bench.recipe import Recipe

Listing = tuple[tuple[str, ...], list[Any]]  # headings and rows


def command(
    name: Annotated[
        str | None,
        typer.Argument(
            help="Show the settings of this method or dataset. With stage1, show those of training."
        ),
    ] = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """List the methods and datasets, or the settings of one."""
    if name is None:
        _print_names()
    else:
        for headings, rows in settings_tables(name):
            _print(headings, rows)
        if name == "stage1":
            print("Each dataset has its own recipe, which replaces these defaults.")


def _print_names() -> None:
    from bench import registry

    methods, inferences, datasets = registry.methods(), registry.inferences(), registry.datasets()
    adjustments = registry.adjustments()
    _print(
        ("Method", "Train groups", "Val groups", "What it is"),
        [
            (key, "yes" if cls.budget.train else "no", cls.budget.val, _summary(cls))
            for key, cls in methods.items()
        ],
    )
    _print(
        ("Group inference", "Val groups", "What it is"),
        [(key, cls.budget.val, _summary(cls)) for key, cls in inferences.items()],
    )
    print("Join an inference to a method that needs train groups: --methods xrm+rwg\n")
    _print(
        ("Adjustment", "Val groups", "What it is"),
        [(key, cls.budget.val, _summary(cls)) for key, cls in adjustments.items()],
    )
    print("Add an adjustment to any method: --methods erm+threshold\n")
    _print(("Dataset", "What it is"), [(key, _summary(cls)) for key, cls in datasets.items()])
    print("To see the settings of one, or of stage1: python -m bench list NAME")


def settings_tables(name: str) -> list[Listing]:
    from bench import registry

    methods, inferences, datasets = registry.methods(), registry.inferences(), registry.datasets()
    if name == "stage1":
        return [_settings("stage1.", Recipe)]
    if name in (*methods, *inferences) or "+" in name:
        method = (
            inferences[name] if name in inferences.keys() - methods else registry.find_method(name)
        )
        by_dataset = [
            _by_dataset("Preset", method.presets),
            _by_dataset("With --protocol published", method.published.params),
            _by_dataset("Drawn by --search", method.spaces),
            _by_dataset("Drawn with --protocol published", method.published.spaces),
        ]
        prefix = "" if name not in methods and "+" in name else f"{name}."
        return [_settings(prefix, method.Params), *(own for own in by_dataset if own[1])]
    if name in registry.adjustments():
        return [_settings(f"{name}.", registry.adjustments()[name].Params)]
    if name in datasets:
        return [_settings("data.", datasets[name].Params)]
    raise unknown("method or dataset", name, ["stage1", *methods, *inferences, *datasets])


def _summary(cls: type) -> str:
    text = cls.__doc__ or inspect.getdoc(inspect.getmodule(cls)) or ""
    return text.strip().split("\n\n")[0].replace("\n", " ")


def _settings(prefix: str, params: type[Params]) -> Listing:
    rows = []
    for key, field in params.settable().items():
        choices = params.model_json_schema()["properties"][key].get("enum", ())
        listed = f"Choices: {', '.join(map(str, choices))}." if choices else ""
        meaning = f"{field.description or ''} {listed}".strip()
        rows.append((prefix + key, _spell(field.default), meaning))
    return ("Key", "Default", "Meaning"), rows


def _by_dataset(heading: str, presets: Mapping[str, Mapping[str, Any]]) -> Listing:
    rows = [
        ("all" if name == "*" else name, ", ".join(f"{k}={_spell(v)}" for k, v in values.items()))
        for name, values in presets.items()
    ]
    return ("Data", heading), rows


def _spell(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(str, value)) or "none"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _print(headings: tuple[str, ...], rows: list[Any]) -> None:
    table = Table(*headings, box=None, pad_edge=False)
    for column in table.columns[:-1]:
        column.no_wrap = True
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False)
    if not console.is_terminal:
        console.width = 160
    with console.capture() as captured:
        console.print(table)
    print(*(line.rstrip() for line in captured.get().splitlines()), "", sep="\n")
