import tempfile
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from bench.cli.options import MoreSettings, split_names
from bench.errors import BenchError


def check(
    methods: Annotated[
        str,
        typer.Argument(
            metavar="FILE.py",
            help="The method to check: a Python file, FILE.py:CLASS, or a name from `list`.",
        ),
    ],
    more_settings: MoreSettings = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Change a setting of the method, as in tilt.tau=2."
        ),
    ] = None,
) -> None:
    """Check that a method obeys its label budget, is repeatable, and can resume and export."""
    from bench import registry
    from bench.api.common_checks import Checks, NotApplicable
    from bench.plan.grid import Grid, check_grids, parse_assignments
    from bench.plan.settings import sections_of

    names = registry.method_names(split_names(methods, "FILE.py"))
    given = parse_assignments([*(settings or []), *(more_settings or [])])
    check_grids([Grid(names, [], [1], {k: v for k, v in given.items() if k != "data"})])
    failed = []
    for name in names:
        print(name)
        own = {k: v for k, v in given.items() if k in ("stage1", "data", *sections_of([name]))}
        with tempfile.TemporaryDirectory() as folder:
            for title, attempt in Checks(name, own, Path(folder)).in_order().items():
                try:
                    verdict, seen = "ok", attempt()
                except NotApplicable as reason:
                    verdict, seen = "skipped", str(reason)
                except BenchError as error:
                    verdict, seen = "FAILED", textwrap.indent(str(error), " " * 25).lstrip()
                    failed.append(f"{name} ({title})")
                print(f"  {title:<14}{verdict:<9}{seen}", flush=True)
    if failed:
        raise BenchError(f"These checks failed: {', '.join(failed)}.")
