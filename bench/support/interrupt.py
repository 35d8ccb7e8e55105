"""A cooperative stop. A signal handler asks for it; long loops save their state and obey."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_requested = False  # not an Event: a signal handler must not wait for a lock
_second_ctrl_c: Any = signal.SIG_DFL  # works even while Python is inside a long library call


class Interrupted(BaseException):
    """Work stopped at a point from which it resumes. Not a failure, so not an Exception."""


def request() -> None:
    global _requested
    _requested = True


def requested() -> bool:
    return _requested


def check() -> None:
    """Call where everything worth keeping has been saved."""
    global _requested
    if _requested:
        _requested = False
        raise Interrupted


@contextmanager
def on_signals(*numbers: int) -> Iterator[list[int]]:
    """These signals ask for a stop while the block runs. Yields those received so far."""
    global _requested
    received: list[int] = []

    def handle(number: int, _frame: object) -> None:
        received.append(number)
        request()
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, _second_ctrl_c)
            show_cursor = b"\x1b[?25h" if os.isatty(2) else b""
            with suppress(OSError):
                os.write(2, show_cursor + b"\nSaving. Press Ctrl-C again to stop at once.\n")

    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handle) for number in numbers if in_main_thread}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        _requested = False


@contextmanager
def as_keyboard_interrupt() -> Iterator[None]:
    """For a process that is the caller's, such as a notebook's kernel: a stop never ends it."""
    global _second_ctrl_c
    before, _second_ctrl_c = _second_ctrl_c, signal.default_int_handler
    try:
        yield
    except Interrupted:
        raise KeyboardInterrupt("Stopped. Repeat the call to go on from here.") from None
    finally:
        _second_ctrl_c = before


@contextmanager
def shielding_children(*numbers: int) -> Iterator[None]:
    """Processes that the block starts never get these signals, which a terminal sends to all."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
