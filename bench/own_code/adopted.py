"""The users' classes that the current command has taken on, and how workers get them."""

import inspect
import pickle
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from bench.dataset import Dataset
from bench.errors import BenchError, unknown
from bench.method import Method
from bench.own_code.classes import class_fingerprint
from bench.own_code.files import SourceFiles, unload_files
from bench.support import progress
from bench.support.arrays import digest

FILE = re.compile(r"(?P<path>.+?\.py)(:(?P<member>\w+))?")
_NAME = re.compile(r"[^\s.+,=:/]+")


@dataclass(frozen=True)
class Own:
    cls: Any
    files: SourceFiles | None  # None for a class that was given as such

    @property
    def spelled(self) -> str:
        """As a command or a config file names it."""
        return f"{self.files.path}:{self.cls.__name__}" if self.files else self.cls.name

    def texts(self) -> dict[str, str]:
        """Its source by module. A notebook's class may have none."""
        if self.files:
            return {name: text for name, (_, text) in self.files.modules.items()}
        try:
            return {self.cls.__module__: inspect.getsource(self.cls)}
        except (OSError, TypeError):
            return {}


parts: dict[str, Own] = {}  # methods and group inferences, by name
datasets: dict[str, Own] = {}
_loaded: dict[Path, tuple[SourceFiles, Any]] = {}


def forget() -> None:
    for known in (parts, datasets, _loaded):
        known.clear()
    unload_files()


def adopt(cls: Any, files: SourceFiles | None = None) -> str:
    """Its name."""
    name = getattr(cls, "name", None)
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise BenchError(
            f'Give {cls.__name__} a `name` without spaces or any of . + , = : /, as in "tilt".'
        )
    for missing in sorted(cls.__abstractmethods__):
        raise BenchError(f"{cls.__name__} lacks `{missing}`. See docs/extending.md.")
    known = datasets if issubclass(cls, Dataset) else parts
    if known is parts and not hasattr(cls, "budget"):
        raise BenchError(f"Give {cls.__name__} a `budget`, as in Budget(train=False, val='fit').")
    if name in known and known[name].cls is not cls:
        raise BenchError(f"Two classes are named '{name}'. Give {cls.__name__} another `name`.")
    known[name] = Own(cls, files)
    if known is parts:
        cls._code_id = digest(files.fingerprint, cls.__name__) if files else class_fingerprint(cls)
    return name


def in_file(given: str, base: type) -> list[Own]:
    """The classes of this kind that FILE.py or FILE.py:CLASS stands for."""
    match = FILE.fullmatch(given)
    assert match is not None
    path, member = Path(match["path"]).expanduser().absolute(), match["member"]
    if path not in _loaded:
        files = SourceFiles.read(path)
        _loaded[path] = files, files.load()
        if base is not Dataset and (names := files.uncounted()):
            progress.warn(
                f"{path.name} imports {', '.join(names)} from elsewhere, so an edit there makes no "
                "new runs. Add --force after one."
            )
    files, module = _loaded[path]
    found = {
        name: Own(cls, files)
        for name, cls in vars(module).items()
        if inspect.isclass(cls) and issubclass(cls, base) and cls.__module__ in files.modules
    }
    if member and member not in found:
        raise BenchError(f"{path}: {unknown('class', member, found)}")
    if member:
        return [found[member]]
    defined = [own for own in found.values() if own.cls.__module__ == files.main]
    if not (named := [own for own in defined if "name" in vars(own.cls)] or defined):
        kind = "LastLayerMethod or NetworkMethod" if base is Method else base.__name__
        raise BenchError(f"{path} defines no subclass of {kind}. See docs/extending.md.")
    return list({own.cls: own for own in named}.values())


def packed() -> bytes | None:
    """For this command's own workers alone, since unpacking runs code."""
    owns = [*parts.values(), *datasets.values()]
    items = [
        ((own.files, own.cls.__name__) if own.files else own.cls, _code_id(own)) for own in owns
    ]
    try:
        return cloudpickle.dumps(items) if items else None
    except (pickle.PicklingError, TypeError) as error:
        raise BenchError(
            f"A class cannot be sent to workers: {error}. Put it in a file, and give its path."
        ) from None


def unpack(sent: bytes | None) -> None:
    if not sent or parts or datasets:  # a worker serves one command
        return
    for item, code_id in pickle.loads(sent):
        if isinstance(item, tuple):
            files, member = item
            if (path := Path(files.path)) not in _loaded:
                _loaded[path] = files, files.load()
            adopt(getattr(_loaded[path][1], member), files)
        elif item.__module__ == "__main__" or "<locals>" in item.__qualname__:
            adopt(item)
            item._code_id = code_id  # sent whole, so it is the code that was planned
        else:
            adopt(item)  # imported here: a run that was planned with other code is refused


def spelled(names: Iterable[str], known: dict[str, Own]) -> list[str]:
    return [known[name].spelled if name in known else name for name in names]


def _code_id(own: Own) -> str | None:
    return getattr(own.cls, "_code_id", None)
