"""Finds methods and datasets by name: files in methods/ and datasets/, then entry points."""

import inspect
import pkgutil
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from bench.adjusted import adjust
from bench.adjustment import Adjustment
from bench.dataset import Dataset
from bench.errors import BenchError, unknown
from bench.joined import join
from bench.method import GroupInference, Method
from bench.support import progress

# Those of the first release. A plug-in may have had any later name before we did.
_RESERVED_METHODS = {
    *("afr", "balanced-head", "cmr", "cnc", "dfr", "erm", "group-dro", "gsr", "gsr-f-ah"),
    *("gsr-f-eh", "gsr-f-hf", "gsr-hf", "jtt", "maple", "rwg", "self", "ssa", "subg"),
}


@cache
def methods() -> dict[str, type[Method]]:
    return _discover("bench.methods", Method)


@cache
def inferences() -> dict[str, type[GroupInference]]:
    return _discover("bench.methods", GroupInference)


@cache
def adjustments() -> dict[str, type[Adjustment]]:
    return {cls.name: cls for cls in _built_in("bench.methods", Adjustment)}


@cache
def datasets() -> dict[str, type[Dataset]]:
    return _discover("bench.datasets", Dataset)


def find_method(name: str) -> type[Method]:
    """[INFERENCE+]METHOD[+ADJUSTMENT]."""
    if name in methods():
        return methods()[name]
    base, _, last = name.rpartition("+")
    if last in adjustments():
        if not base:
            raise BenchError(f"{last} adjusts a method's model. Name that too, as in erm+{last}.")
        return adjust(find_method(base), adjustments()[last])
    first, plus, rest = name.partition("+")
    if not plus and name in inferences():
        raise BenchError(f"{name} only infers groups. Join it to a method, as in {name}+group-dro.")
    if not plus:
        raise unknown("method", name, methods())
    if first in methods().keys() - inferences() and rest not in methods():
        raise unknown("adjustment", last, adjustments())
    if first not in inferences():
        error = unknown("group inference", first, inferences())
        raise BenchError(f"{error} A joined name is INFERENCE+METHOD, as in xrm+rwg.")
    return join(inferences()[first], find_method(rest))


def find_dataset(source: str) -> type[Dataset]:
    """The dataset with this name, or the reader of this file or folder."""
    if (cls := _named_dataset(source)) is not None:
        return cls
    readers = {suffix: cls for cls in datasets().values() for suffix in cls.suffixes}
    path = Path(source).expanduser()
    if source and _exists(path):
        # A table is known by its content, so its reader takes what no other does.
        return readers.get(path.suffix.lower() if path.is_file() else "", readers[".csv"])
    if path.suffix.lower() in readers or path.name != source:
        raise BenchError(f"There is no file {path}. Check the path given for the dataset.")
    named = [name for name, cls in datasets().items() if not cls.suffixes]
    raise BenchError(f"{unknown('dataset', source, named)} Or give a file or a folder.")


def names_a_file(source: str, base: Path = Path()) -> bool:
    """Whether `source` is a path, from `base`, and not the name of a dataset."""
    known = any(source.lower().endswith(cls.suffixes) for cls in datasets().values())
    return known or (_exists(base / Path(source).expanduser()) and not _named_dataset(source))


def _exists(path: Path) -> bool:
    with suppress(OSError):  # a name too long to be a path
        return path.is_file() or path.is_dir()
    return False


def _named_dataset(source: str) -> type[Dataset] | None:
    cls = datasets().get(f"{source.partition(':')[0]}:NAME" if ":" in source else source)
    return None if cls is None or cls.suffixes else cls


def _discover(package: str, base: type) -> dict[str, Any]:
    found: dict[str, Any] = {}
    built_in = _built_in(package, base)
    replaceable = [cls for cls in built_in if base is Method and cls.name not in _RESERVED_METHODS]
    for cls in [*built_in, *_plugged_in(package, base)]:
        if (first := found.setdefault(cls.name, cls)) is cls:
            continue
        clash = f"Both {first.__module__} and {cls.__module__} register '{cls.name}'."
        if first not in replaceable or cls in built_in:
            raise BenchError(f"{clash} Rename one.")
        progress.warn(f"{clash} The plug-in is used; rename it to keep their runs apart.")
        found[cls.name] = cls
    return dict(sorted(found.items()))


def _built_in(package: str, base: type) -> list[Any]:
    found = pkgutil.walk_packages(import_module(package).__path__, f"{package}.")
    # A leading underscore marks a module of shared code.
    modules = [import_module(module.name) for module in found if "._" not in module.name]
    return [
        cls
        for module in modules
        for _, cls in inspect.getmembers(module, inspect.isclass)
        if cls.__module__ == module.__name__ and issubclass(cls, base) and "name" in vars(cls)
    ]


def _plugged_in(group: str, base: type) -> list[Any]:
    classes, accepted = [], (Method, GroupInference) if group == "bench.methods" else base
    for entry in entry_points(group=group):
        try:
            cls = entry.load()
            if not issubclass(cls, accepted) or not hasattr(cls, "name"):
                raise TypeError(f"it must be a {base.__name__} class with a name")
            classes += [cls] * issubclass(cls, base)
        except Exception as error:  # one broken package must not stop every command
            progress.warn(f"Skipping the {group} entry point {entry.value}: {error}")
    return classes
