"""`python -m bench`: finds the commands, and turns bad input into one message."""

import sys
from collections.abc import Sequence
from importlib import import_module
from itertools import pairwise
from typing import Any

import typer
from typer.main import get_command

from bench.api.arguments import forget_own_code
from bench.errors import BenchError
from bench.support import progress
from bench.support.files import is_disk_full
from bench.support.interrupt import Interrupted

# bench.cli.NAME holds the function NAME (or `command`), or a Typer `app` of subcommands.
_COMMANDS = (
    "run",
    "check",
    "table",
    "list",
    "status",
    "cancel",
    "compare",
    "plot",
    "report",
    "leaderboard",
    "study",
    *("export", "audit", "label", "predict"),
    *("pack", "merge", "verify", "prune"),
    "data",
    "speed",
    "doctor",
)
_FOLDERS = {  # of bench.cli, for the commands that are in one
    **dict.fromkeys(("table", "compare", "plot", "report", "leaderboard"), "reports."),
    **dict.fromkeys(("pack", "merge", "verify", "prune"), "sharing."),
    **dict.fromkeys(("audit", "label", "predict"), "models."),
}


def build_app(names: Sequence[str] = _COMMANDS) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def bench() -> None:
        """Compare group-robust methods by worst-group accuracy.

        Start with: python -m bench run --methods gsr,dfr --seeds 1-5
        """

    for name in names:
        module = import_module(f"bench.cli.{_FOLDERS.get(name, '')}{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(getattr(module, name, None) or module.command)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    progress.forget_warnings()
    forget_own_code()
    # Only the command asked for is imported, which keeps the quick ones quick.
    names = arguments[:1] if arguments and arguments[0] in _COMMANDS else _COMMANDS
    try:
        _warn_of_repeats(app := build_app(names), arguments)
        app(arguments, prog_name="python -m bench")
    except SystemExit as done:
        return done.code if isinstance(done.code, int) else int(done.code is not None)
    except BenchError as error:
        return _fail(str(error))
    except Interrupted:
        progress.note("Stopped. Repeat the command to go on from here.")
        return 130
    except OSError as error:
        remedy = "Free some space" if is_disk_full(error) else "Check the path and its permissions"
        return _fail(f"{error}. {remedy}, then repeat the command; finished runs are kept.")
    except RuntimeError as error:
        if "home directory" not in str(error):  # pathlib's answer to ~NAME, from any path option
            raise
        return _fail("A path starts with ~ and the name of no known user. Write it in full.")
    return 0


def _warn_of_repeats(app: typer.Typer, arguments: Sequence[str]) -> None:
    """The parser keeps the last without a word. Scripts may rely on that, so it is no error."""
    command: Any = get_command(app)
    for word in arguments:
        command = getattr(command, "commands", {}).get(word, command)
    options = (own for own in command.params if own.param_type_name == "option")
    single = {flag for own in options if not (own.multiple or own.is_flag) for flag in own.opts}
    given: dict[str, list[str]] = {}
    for word, following in pairwise([*arguments, ""]):
        flag, equals, value = word.partition("=")
        if flag in single:
            given.setdefault(flag, []).append(value if equals else following)
    for flag, values in given.items():
        if len(set(values)) > 1:
            progress.warn(f"{flag} is given {len(values)} times, and only {values[-1]} is used.")


def _fail(message: str) -> int:
    progress.console.print(f"Error: {message}", style="red")
    return 1
