"""Progress and warnings, on standard error: bars on a terminal, occasional lines in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_SECONDS_BETWEEN_LINES = 30

# No markup: messages quote users' names and paths.
console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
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


@contextmanager
def track(description: str, total: int, done: int = 0) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount=1)`. Calls may nest."""
    last_line, draws = time.monotonic(), console.is_terminal and not _relay
    bar = _bars.add_task(description, total=total, completed=done)

    def advance(amount: int = 1) -> None:
        nonlocal done, last_line
        done += amount
        _bars.update(bar, completed=done)
        if not draws and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            note(f"{description}: {done}/{total}")

    if draws:
        _bars.start()
    try:
        yield advance
    finally:
        _bars.remove_task(bar)
        if _bars.live.is_started and not _bars.tasks:
            _bars.stop()
