"""Identifies a class in memory by all of the user's code and values that it reaches.

A notebook's class has no source file, and an imported one may be older than its file.
"""

import dis
import functools
import inspect
import re
import sys
from collections.abc import Iterator, Mapping
from importlib.machinery import PathFinder
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from pydantic import BaseModel

from bench.own_code.files import SourceFiles, is_installed
from bench.support.arrays import digest

# What Python, pickling and the harness add to a class, or what no result depends on.
_IDLE = {
    *("__doc__", "__module__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__"),
    *("__static_attributes__", "__annotations__", "__annotate_func__", "__annotations_cache__"),
    *("__abstractmethods__", "_abc_impl", "__dataclass_fields__", "__dataclass_params__"),
    "_code_id",
}


def class_fingerprint(cls: type) -> str:
    return digest(_Walk(cls.__module__.partition(".")[0]).of(cls))


class _Walk:
    def __init__(self, home: str) -> None:
        self._home = home  # the class's own package, which counts even if it is installed
        self._seen: dict[int, Any] = {}

    def of(self, value: Any) -> Any:
        """JSON values that change whenever its behaviour may."""
        if isinstance(value, str | bytes | int | float | complex | np.generic | None):
            return repr(value)
        if isinstance(value, tuple):
            return list(map(self.of, value))
        if isinstance(value, set | frozenset):
            return sorted(repr(_Walk(self._home).of(member)) for member in value)
        if isinstance(value, CodeType):
            return self._code(value)
        if id(value) in self._seen:
            return getattr(value, "__qualname__", type(value).__name__)
        self._seen[id(value)] = value
        return self.of(tuple(self._parts(value)))

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, ModuleType):
            yield value.__name__
            if self._counts(value.__name__):
                yield {key: own for key, own in vars(value).items() if not key.startswith("__")}
        elif isinstance(value, FunctionType) and self._counts(value.__globals__.get("__name__")):
            yield from (value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__)
            yield [value.__globals__.get(name) for name in _names(value.__code__, "LOAD_GLOBAL")]
            yield list(map(_own_file, _names(value.__code__, "IMPORT_NAME")))
        elif isinstance(value, type) and self._counts(value.__module__):
            yield from (value.__name__, value.__bases__, _members(value))
        elif isinstance(value, staticmethod | classmethod | MethodType):
            yield from (value.__func__, getattr(value, "__self__", None))
        elif isinstance(value, property):
            yield value.fget, value.fset
        elif isinstance(value, functools.cached_property | functools.partial):
            yield value.func, getattr(value, "args", None), getattr(value, "keywords", None)
        elif isinstance(value, CellType):
            yield value.cell_contents if value != CellType() else None
        elif isinstance(value, Mapping):
            yield from value.items()
        elif isinstance(value, list):
            yield from value
        elif (wrapped := inspect.getattr_static(value, "__wrapped__", None)) is not None:
            yield wrapped
        elif isinstance(value, type) or inspect.isroutine(value):
            yield getattr(value, "__qualname__", "")
        else:
            yield from (type(value), _state(value, self._counts(type(value).__module__)))

    def _counts(self, module: str | None) -> bool:
        top = (module or "").partition(".")[0]
        return top == self._home != "bench" or _is_own(top)

    def _code(self, code: CodeType) -> list[Any]:
        """Bytecode holds neither comments nor line numbers."""
        arguments = code.co_argcount, code.co_kwonlyargcount, code.co_varnames
        return self.of((code.co_code, code.co_consts, code.co_names, arguments))


def _members(cls: type) -> dict[str, Any]:
    members = {key: own for key, own in sorted(vars(cls).items()) if key not in _IDLE}
    if issubclass(cls, BaseModel):  # its fields' values are in the run's id already
        internal = ("__", "model_")
        return {
            k: v for k, v in members.items() if inspect.isroutine(v) or not k.startswith(internal)
        }
    return members


def _state(value: Any, is_own: bool) -> Any:
    if hasattr(value, "__array__"):
        array = value.detach().cpu().double().numpy() if hasattr(value, "detach") else value
        array = np.asarray(array)
        return repr(array.tolist()) if array.dtype.hasobject else digest(array)
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.seed_seq)
    # Paths and estimators print their settings. Torch's modules and plain objects do not.
    printed, addresses = re.subn(r" at 0x\w+", "", repr(value))
    if is_own or addresses or hasattr(value, "state_dict"):
        return getattr(value, "__dict__", printed)
    return printed


def _names(code: CodeType, operation: str) -> list[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname == operation}
    inner = (_names(part, operation) for part in code.co_consts if isinstance(part, CodeType))
    return sorted(own.union(*inner))


def _own_file(module: str) -> str | None:
    """Of a module that a function imports when it is called."""
    top = module.partition(".")[0]
    spec = PathFinder.find_spec(top) if top and _is_own(top) else None
    if spec and spec.origin and spec.origin.endswith(".py") and not is_installed(spec.origin):
        return SourceFiles.read(Path(spec.origin)).fingerprint
    return None


def _is_own(package: str) -> bool:
    if package == "__main__":
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return not (package == "bench" or package in sys.stdlib_module_names or is_installed(file))
