"""A Python file with the modules that it imports from its folder or the working one."""

import ast
import sys
import tokenize
import traceback
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import resolve_name, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from bench.errors import BenchError
from bench.support.arrays import digest

_PACKAGE_FILE = "__init__.py"


@dataclass(frozen=True)
class SourceFiles(MetaPathFinder, Loader):
    """It imports from its own copy of the text, so a later edit reaches no queued job."""

    main: str
    modules: Mapping[str, tuple[str, str]]  # the path and the text of each, by its name

    @classmethod
    def read(cls, path: Path) -> Self:
        if not path.is_file():
            raise BenchError(f"There is no file {path}. Check the path.")
        main = path.stem.replace(".", "_")
        main = f"own_{main}" if _is_taken(main, path.parent) else main
        modules: dict[str, tuple[str, str]] = {}
        waiting, folders = [(main, path)], [path.parent, Path.cwd()]
        while waiting:
            name, file = waiting.pop()
            if name not in modules:
                modules[name] = str(file), _text_of(file)
                package = name if file.name == _PACKAGE_FILE else name.rpartition(".")[0]
                for imported in _imports(_parsed(*modules[name]), package):
                    found = (list(_beside(imported, folder)) for folder in folders)
                    waiting += next(filter(None, found), [])
        return cls(main, modules)

    @property
    def path(self) -> str:
        return self.modules[self.main][0]

    @cached_property
    def fingerprint(self) -> str:
        """Comments, docstrings, layout and the file's own name do not count."""
        texts = {name: _bare(_parsed(*own)) for name, own in self.modules.items()}
        return digest(texts.pop(self.main), texts)

    def load(self) -> ModuleType:
        for other in (own for own in sys.meta_path if isinstance(own, SourceFiles)):
            for name in self.modules.keys() & other.modules.keys():
                if (ours := self.modules[name])[1] != (theirs := other.modules[name])[1]:
                    raise BenchError(
                        f"{ours[0]} and {theirs[0]} are both the module {name}, and Python holds "
                        "only one. Rename one, or run them in two commands."
                    )
        for name in self.modules:
            sys.modules.pop(name, None)
        sys.meta_path.insert(0, self)  # it stays, for imports inside functions
        try:
            return import_module(self.main)
        except (Exception, SystemExit) as error:
            paths = {path for path, _ in self.modules.values()}
            own = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in paths]
            where = f"{own[-1].filename}, line {own[-1].lineno}" if own else self.path
            raise BenchError(f"{where}: {type(error).__name__}: {error}") from error

    def uncounted(self) -> list[str]:
        """Once loaded: what else it imports that is in no installed package, so may be edited."""
        trees = (_parsed(*own) for own in self.modules.values())
        names = {name.partition(".")[0] for tree in trees for name in _imports(tree, "")}
        names -= {*self.modules, *sys.stdlib_module_names, "bench"}
        specs = filter(None, map(PathFinder.find_spec, sorted(names)))
        places = (
            (s.name, s.origin or next(iter(s.submodule_search_locations or [""]))) for s in specs
        )
        return [name for name, place in places if not is_installed(place)]

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in self.modules:
            return None
        file = Path(self.modules[name][0])
        folders = [str(file.parent)] if file.name == _PACKAGE_FILE else None
        return spec_from_file_location(name, file, loader=self, submodule_search_locations=folders)

    def exec_module(self, module: ModuleType) -> None:
        path, text = self.modules[module.__name__]
        exec(compile(text, path, "exec", dont_inherit=True), vars(module))


def unload_files() -> None:
    """So that the next command imports what is on disk by then."""
    for files in [own for own in sys.meta_path if isinstance(own, SourceFiles)]:
        sys.meta_path.remove(files)
        for name in files.modules:
            sys.modules.pop(name, None)


def _text_of(file: Path) -> str:
    if not file.exists():  # a package without __init__.py
        return ""
    try:
        with tokenize.open(file) as opened:
            return opened.read()
    except (SyntaxError, UnicodeDecodeError):
        raise BenchError(f"{file} is not UTF-8 text. Save it as UTF-8.") from None


def _parsed(path: str, text: str) -> ast.Module:
    try:
        return ast.parse(text, path)
    except (SyntaxError, ValueError) as error:
        raise BenchError(f"{path} is not valid Python: {error}.") from None


def _bare(tree: ast.Module) -> str:
    for node in ast.walk(tree):
        documented = ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef
        if isinstance(node, documented) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)


def _imports(tree: ast.Module, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):  # running the file says so, with the line
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _beside(name: str, folder: Path) -> Iterator[tuple[str, Path]]:
    """The module and its parent packages, as far as this folder holds them."""
    parts = name.split(".")
    for length in range(1, len(parts) + 1):
        path = folder.joinpath(*parts[:length])
        is_module = (file := path.with_name(f"{path.name}.py")).is_file()
        if not (is_module or path.is_dir()) or _is_taken(parts[0], folder):
            return
        yield ".".join(parts[:length]), file if is_module else path / _PACKAGE_FILE


def _is_taken(name: str, folder: Path) -> bool:
    """Whether the name is Python's, ours or an installed package's, which no file may replace."""
    elsewhere = [own for own in sys.path if Path(own).resolve() != folder.resolve()]
    spec = PathFinder.find_spec(name, elsewhere)
    installed = bool(spec and spec.origin and is_installed(spec.origin))
    return installed or name in ("bench", "__main__") or name in sys.stdlib_module_names


def is_installed(file: str) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
