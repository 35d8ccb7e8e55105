"""Progress and warnings, on standard error: bars on a terminal or in a notebook, lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_SECONDS_BETWEEN_LINES = 30
_SECONDS_BETWEEN_FRAMES = 0.25

# No markup: messages quote users' names and paths.
console = Console(
    stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True, force_jupyter=False
)
_bars = Progress(
    TextColumn("{task.description}", markup=False),
    BarColumn(),
    MofNCompleteColumn(),
    TimeRemainingColumn(),
    console=console,
    transient=True,
    redirect_stdout=False,
)
_warned: set[str] = set()
_relay: Callable[[str, str], None] | None = None


def relay_to(send: Callable[[str, str], None]) -> None:
    """In a worker process: draw nothing, and call `send("note" or "warn", message)`."""
    global _relay
    _relay = send


def note(message: str) -> None:
    if _relay:
        _relay("note", message)
    else:
        console.print(message)


def warn(message: str) -> None:
    """Say it once a command, however many runs meet it."""
    if message in _warned:
        return
    _warned.add(message)
    if _relay:
        _relay("warn", message)
    else:
        console.print(f"Warning: {message}", style="yellow")


def forget_warnings() -> None:
    _warned.clear()


class _NotebookBars:
    """One output of the cell, rewritten in place. Needs no widgets."""

    def __init__(self) -> None:
        self._output: Any = None
        self._drawn_at = time.monotonic()

    def draw(self) -> None:
        if time.monotonic() - self._drawn_at < _SECONDS_BETWEEN_FRAMES:
            return
        self._drawn_at = time.monotonic()
        lines = [
            f"{'█' * int(bar.percentage / 5):░<20} {bar.completed:,.0f}/{bar.total:,.0f} "
            f"{bar.description}"
            for bar in _bars.tasks
        ]
        content = {"text/plain": "\n".join(lines)}
        if self._output is None:
            self._output = sys.modules["IPython.display"].display(
                content, raw=True, display_id=True
            )
        else:
            self._output.update(content, raw=True)

    def restart(self) -> None:
        """Work that ends within a frame shows nothing."""
        if self._output is not None:
            self._output.update({"text/plain": ""}, raw=True)
        self._output, self._drawn_at = None, time.monotonic()


_in_cell = _NotebookBars()


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def track(description: str, total: int, done: int = 0) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount=1)`. Calls may nest."""
    last_line, notebook = time.monotonic(), _in_notebook()
    draws = console.is_terminal and not (_relay or notebook)
    if not _bars.tasks:
        _in_cell.restart()
    bar = _bars.add_task(description, total=total, completed=done)

    def advance(amount: int = 1) -> None:
        nonlocal done, last_line
        done += amount
        _bars.update(bar, completed=done)
        if notebook:
            _in_cell.draw()
        elif not draws and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            note(f"{description}: {done}/{total}")

    if draws:
        _bars.start()
    try:
        yield advance
    finally:
        _bars.remove_task(bar)
        if not _bars.tasks:
            _in_cell.restart()
            if _bars.live.is_started:
                _bars.stop()
