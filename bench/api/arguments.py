"""Python's forms of what the commands take as text."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bench.errors import BenchError
from bench.store.results import Store
from bench.support import interrupt, progress

PathName = str | os.PathLike[str]
Names = PathName | Iterable[PathName]
Parts = PathName | type | Iterable[PathName | type]  # of methods or datasets
DEFAULT_OUT = Path("results/runs")


@contextmanager
def command() -> Iterator[None]:
    """A call that stands for one command."""
    progress.forget_warnings()
    forget_own_code()
    with interrupt.as_keyboard_interrupt(), torch_defaults():
        yield


def forget_own_code() -> None:
    """Each command reads the user's files anew. One that never met any imports nothing here."""
    if adopted := sys.modules.get("bench.own_code.adopted"):
        adopted.forget()


@contextmanager
def torch_defaults() -> Iterator[None]:
    """Suspends a caller's no_grad and default dtype, under which nothing would train."""
    if (torch := sys.modules.get("torch")) is None:
        yield
        return
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_default_dtype(dtype)


def as_store(out: PathName) -> Store:
    if not isinstance(out, str | os.PathLike):
        raise BenchError(f"Give the folder of the runs, `out`, and not a {type(out).__name__}.")
    return Store(Path(out).expanduser())


def as_names(given: Names, argument: str) -> list[str]:
    """A list of names or paths, or one text with commas between them."""
    if isinstance(given, str):
        given = [name.strip() for name in given.split(",") if name.strip()]
    names = list(given) if isinstance(given, Iterable) else [given]
    if not names:
        raise BenchError(f"{argument} is empty. Give one or more names.")
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise BenchError(
            f"{argument} takes names, paths or classes. For arrays in memory, use "
            "bench.RobustClassifier."
        )
    return [os.fspath(name) for name in names]


def as_parts(given: Parts, argument: str) -> list[Any]:
    """As `as_names`, but classes stay as they are."""
    if isinstance(given, str) or not isinstance(given, type | Iterable):
        return as_names(given, argument)
    items = [given] if isinstance(given, type) else list(given)
    found = [own if isinstance(own, type) else as_names([own], argument)[0] for own in items]
    return found or as_names([], argument)


def as_setting(value: Any) -> Any:
    """What a config file would hold for it."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return list(map(as_setting, value))
    return value.item() if isinstance(value, np.generic) else value


def as_settings(given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """From {"gsr.steps": 50} or {"gsr": {"steps": 50}}."""
    if not isinstance(given, Mapping):
        raise BenchError('Give settings as a dictionary, as in {"gsr.steps": 50}.')
    settings: dict[str, dict[str, Any]] = {}
    for name, value in given.items():
        section, dot, key = str(name).partition(".")
        if not isinstance(values := {key: value} if dot else value, Mapping):
            raise BenchError(
                f"Invalid setting '{name}'. Write METHOD.key, stage1.key or data.key, as in "
                '{"gsr.steps": 50}.'
            )
        settings.setdefault(section, {}).update({k: as_setting(v) for k, v in values.items()})
    return settings


def without_torch(values: Any) -> Any:
    """A tensor as a numpy array, from any device. Anything else as it is."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(values, torch.Tensor):
        return values
    # numpy has no bfloat16.
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
