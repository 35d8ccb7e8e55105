"""Writes the reference pages into docs/reference/, and gives the site its sidebar."""

import re
from collections.abc import Iterator
from os.path import normpath
from pathlib import Path
from typing import Any

from typer.main import get_command

import bench
from bench import registry
from bench.cli.app import build_app
from bench.cli.list import settings_tables

FOLDER = Path(__file__).resolve().parents[1] / "reference"
_VAL = {"none": "not at all", "select": "to select a model", "fit": "to fit a model"}


def commands(command: Any, name: str = "") -> Iterator[str]:
    if hasattr(command, "commands"):
        for key, own in command.commands.items():
            yield from commands(own, f"{name} {key}".strip())
        return
    rows = [
        (
            own.opts[0] if own.param_type_name == "option" else own.name.upper(),
            own.help,
            _default(own),
        )
        for own in command.params
        if not own.hidden
    ]
    yield f"## {name}\n\n{command.help}\n\n{_table(('Argument', 'Meaning', 'Default'), rows)}"


def methods() -> Iterator[str]:
    for name, method in registry.methods().items():
        train = "reads" if method.budget.train else "does not read"
        yield (
            f"## {name}\n\n{method.title} {train} the group labels of the training rows. It uses "
            f"those of the validation rows {_VAL[method.budget.val]}.\n\n{_listed(name)}"
        )


def settings() -> Iterator[str]:
    titles = {
        "stage1": "Stage 1",
        "FILE.csv": "Tables and folders",
        "FILE.npz": "Feature files",
        **{name: f"The adjustment {name}" for name in registry.adjustments()},
        "errors": "The group inference errors",
    }
    return (f"## {title}\n\n{_listed(name)}" for name, title in titles.items())


def python() -> Iterator[str]:
    for name in bench.__all__:
        is_class = isinstance(getattr(bench, name), type)
        directive = (
            f"autoclass:: bench.{name}\n   :members:"
            if is_class
            else f"autofunction:: bench.{name}"
        )
        yield f"## {name}\n\n```{{eval-rst}}\n.. {directive}\n```"


def _listed(name: str) -> str:
    return "\n\n".join(_table(*own) for own in settings_tables(name) if own[1])


def _table(headings: tuple[str, ...], rows: list[Any]) -> str:
    lines = [headings, ["---"] * len(headings), *((f"`{key}`", *rest) for key, *rest in rows)]
    return "\n".join("|".join(["", *(c.replace("|", "\\|") for c in line), ""]) for line in lines)


def _default(argument: Any) -> str:
    if isinstance(argument.show_default, str):
        return argument.show_default
    return "" if argument.default is None or argument.default is False else str(argument.default)


def add_contents(_: Any, name: str, source: list[str]) -> None:
    """The sidebar follows docs/index.md, so that the Markdown needs no directives."""
    if name != "README":
        return
    trees = {"": ["docs/index"]}
    for section in (FOLDER.parent / "index.md").read_text().split("\n## ")[1:]:
        title = section.partition("\n")[0]
        links = re.findall(r"\[(.+?)\]\((.+?)\.md\)", section)
        trees[title] = [f"{text} <{normpath(f'docs/{link}')}>" for text, link in links]
    trees["Reference"][:0] = [f"docs/reference/{own.stem}" for own in sorted(FOLDER.iterdir())]
    for title, entries in trees.items():
        lines = [
            "```{toctree}",
            ":hidden:",
            *[f":caption: {title}"] * bool(title),
            "",
            *entries,
            "```",
        ]
        source[0] += "\n\n" + "\n".join(lines)


def setup(app: Any) -> dict[str, bool]:
    pages = {
        "Commands": commands(get_command(build_app())),
        "Methods": methods(),
        "Settings": settings(),
        "Python": python(),
    }
    app.connect("source-read", add_contents)
    FOLDER.mkdir(exist_ok=True)
    for title, parts in pages.items():
        (FOLDER / f"{title.lower()}.md").write_text("\n\n".join([f"# {title}", *parts]) + "\n")
    return {"parallel_read_safe": True}
