"""Finds methods and datasets by name: ours, entry points, and the files or classes given."""

import inspect
import pkgutil
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from itertools import product
from pathlib import Path
from typing import Any

from bench.adjusted import adjust
from bench.adjustment import Adjustment
from bench.dataset import Dataset
from bench.errors import BenchError, unknown
from bench.joined import join
from bench.method import GroupInference, Method
from bench.own_code import adopted
from bench.support import progress

# Those of the first release. A plug-in may have had any later name before we did.
_RESERVED_METHODS = {
    *("afr", "balanced-head", "cmr", "cnc", "dfr", "erm", "group-dro", "gsr", "gsr-f-ah"),
    *("gsr-f-eh", "gsr-f-hf", "gsr-hf", "jtt", "maple", "rwg", "self", "ssa", "subg"),
}
_OWN_METHOD = "For a method of your own, give its file, as in --methods tilt.py."


def methods() -> dict[str, type[Method]]:
    return _with_own("bench.methods", Method)


def inferences() -> dict[str, type[GroupInference]]:
    return _with_own("bench.methods", GroupInference)


@cache
def adjustments() -> dict[str, type[Adjustment]]:
    return {cls.name: cls for cls in _built_in("bench.methods", Adjustment)}


def datasets() -> dict[str, type[Dataset]]:
    return _with_own("bench.datasets", Dataset)


def method_names(given: Iterable[Any], folder: Path = Path()) -> list[str]:
    """Takes on the classes and the files among these, whose paths start at `folder`.

    A file stands for each of its methods, also within a joined name such as tilt.py+threshold.
    """
    names = []
    for item in given:
        if not isinstance(item, str):
            names.append(_adopted(adopted.Own(item, None), Method))
            continue
        pieces = _pieces(item)
        infers = len(pieces) > 1 and pieces[1] not in adjustments()
        choices = [
            _names(piece, GroupInference if infers and not index else Method, folder)
            for index, piece in enumerate(pieces)
        ]
        names += map("+".join, product(*choices))
    return names


def one_method(given: Any) -> type[Method]:
    """For a fit that stores nothing, so a class needs no identity."""
    if inspect.isclass(given) and issubclass(given, Method) and hasattr(given, "name"):
        return given
    if not isinstance(given, str) or ".py" in given:
        adopted.forget()
    name, *others = method_names([given])
    if others:
        raise BenchError(f"{given} has several methods. Name one, as in FILE.py:CLASS.")
    return find_method(name)


def dataset_names(given: Iterable[Any], folder: Path = Path()) -> list[str]:
    """Likewise. The paths of data files stay as they are."""
    return [
        name
        for item in given
        for name in (
            _names(item, Dataset, folder)
            if isinstance(item, str)
            else [_adopted(adopted.Own(item, None), Dataset)]
        )
    ]


def _pieces(name: str) -> list[str]:
    """A path may hold a + of its own."""
    if not re.search(r"\.py(:\w+)?(\+|$)", name):
        return [name]
    first, _, rest = name.partition("+")
    if rest and first in inferences():
        return [first, *_pieces(rest)]
    match = re.fullmatch(r"(.+?\.py(?::\w+)?)(?:\+(.+))?", name)
    assert match is not None
    return [match[1], *(_pieces(match[2]) if match[2] else ())]


def _names(given: str, base: type, folder: Path) -> list[str]:
    if not adopted.FILE.fullmatch(given):
        return [given]
    found = adopted.in_file(str(folder / Path(given).expanduser()), base)
    return [_adopted(own, base) for own in found]


def _adopted(own: adopted.Own, base: type) -> str:
    if not (inspect.isclass(own.cls) and issubclass(own.cls, base)):
        kind = "LastLayerMethod or NetworkMethod" if base is Method else base.__name__
        raise BenchError(f"{own.cls!r} is no name, and no subclass of {kind}.")
    package = "bench.datasets" if base is Dataset else "bench.methods"
    name = str(getattr(own.cls, "name", ""))
    if (installed := _discover(package, base).get(name)) is own.cls:
        return name
    if installed and installed.__module__.startswith("bench."):
        raise BenchError(
            f"{own.cls.__name__} has the name '{name}', which is taken. Give it its own `name`."
        )
    return adopted.adopt(own.cls, own.files)


def _with_own(package: str, base: type) -> dict[str, Any]:
    known = adopted.datasets if base is Dataset else adopted.parts
    own = {name: each.cls for name, each in known.items() if issubclass(each.cls, base)}
    return _discover(package, base) | own if own else _discover(package, base)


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
        raise BenchError(f"{unknown('method', name, methods())} {_OWN_METHOD}")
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
    raise BenchError(
        f"{unknown('dataset', source, named)} Or give a file or a folder of data, or a Python file "
        "with a Dataset class."
    )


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


@cache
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
