"""Grids in TOML files, and how the command's flags override them."""

import math
import tomllib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any, Self

from bench import registry
from bench.errors import BenchError, unknown
from bench.plan.grid import MOST_RUNS, Grid, parse_seeds
from bench.plan.settings import Settings, sections_of
from bench.search import RULES, Rule
from bench.store.config import Protocol
from bench.support.files import check_format

_KEYS = (
    *("methods", "datasets", "seeds", "protocol", "search", "select", "data_root", "set"),
    *("fitted_with", "vary", "name"),
)


@dataclass(frozen=True)
class Layer:
    """What the flags, a file or one of its [[grid]] tables say; None where they are silent."""

    methods: Sequence[Any] | None = None  # names; files and classes until `with_own_code`
    datasets: Sequence[Any] | None = None
    seeds: Sequence[int] | None = None
    protocol: Protocol | None = None
    search: int | None = None
    data_root: Path | None = None
    settings: Settings = field(default_factory=dict)
    fitted_with: Sequence[Mapping[str, Any]] | None = None
    select: Rule | None = None
    vary: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # values by key of --set
    name: str | None = None

    def with_own_code(self, folder: Path = Path()) -> Self:
        """With names in place of the user's classes and Python files."""
        methods = self.methods and registry.method_names(self.methods, folder)
        datasets = self.datasets and registry.dataset_names(self.datasets, folder)
        return replace(self, methods=methods, datasets=datasets)

    def grids(self) -> Iterator[Grid]:
        """One for each combination of the varied values."""
        if math.prod(map(len, self.vary.values())) > MOST_RUNS:
            raise BenchError(f"--vary makes over {MOST_RUNS:,} combinations. Give fewer values.")
        for values in product(*self.vary.values()):
            layer = self
            for key, value in zip(self.vary, values, strict=True):
                section, _, own = key.partition(".")
                layer = layer.under(Layer(settings={section: {own: value}}))
            yield Grid(**{k: v for k, v in vars(layer).items() if v is not None and k != "vary"})

    def assigned(self) -> set[str]:
        return {f"{section}.{key}" for section, own in self.settings.items() for key in own}

    def under(self, top: "Layer") -> Self:
        values = {name: value for name, value in vars(top).items() if value is not None}
        values["settings"] = {
            section: {**self.settings.get(section, {}), **top.settings.get(section, {})}
            for section in {**self.settings, **top.settings}
        }
        kept = {key: own for key, own in self.vary.items() if key not in top.assigned()}
        values["vary"] = {**kept, **top.vary}
        return replace(self, **values)


@dataclass(frozen=True)
class Presentation:
    """What a file says of its tables."""

    titles: Mapping[str, str] = field(default_factory=dict)  # by a method's or a dataset's name
    caption: str | None = None
    label: str | None = None


DEFAULTS = Layer(("erm", "dfr", "gsr"), ("cmnist-mini",), (1,))  # Grid has the other defaults


def resolve_grids(flags: Layer, path: Path | None = None) -> list[Grid]:
    """Flags replace the file's values, but only narrow a [[grid]]'s own methods and datasets."""
    flags = flags.with_own_code()
    _check_varied(flags)
    shared, parts = (Layer(), [Layer()]) if path is None else _read(path)
    listed = {name for layer in (shared, *parts) for name in layer.methods or ()}
    named: dict[str | None, set[str]] = defaultdict(set)  # the methods of each grid's name
    for layer in (DEFAULTS.under(shared).under(part) for part in parts):
        named[layer.name].update(layer.methods or ())
    grids: list[Grid] = []
    for part in parts:
        methods = _narrowed(part.methods, flags.methods)
        datasets = _narrowed(part.datasets, flags.datasets)
        if methods == [] or datasets == []:
            continue
        for key in part.assigned() & {*flags.assigned(), *flags.vary} if part.name else ():
            raise BenchError(
                f"A flag sets {key}, which distinguishes the grid '{part.name}'. Edit {path}."
            )
        layer = DEFAULTS.under(shared).under(part)
        # The file's settings for a method go with it when --methods leaves it out.
        dropped = sections_of(listed) - sections_of(methods or layer.methods or ())
        kept = {name: values for name, values in layer.settings.items() if name not in dropped}
        varied = {key: own for key, own in layer.vary.items() if key.split(".")[0] not in dropped}
        layer = replace(layer, settings=kept, vary=varied)
        layer = layer.under(replace(flags, methods=methods, datasets=datasets))
        grids += (replace(g, shares_name=len(named[layer.name]) > 1) for g in layer.grids())
    for key in ("methods", "datasets"):
        found = {_identity(name) for grid in grids for name in getattr(grid, key)}
        for name in getattr(flags, key) or ():
            if _identity(name) not in found:
                raise BenchError(
                    f"No [[grid]] of {path} has {name} with the other flags. --{key} chooses "
                    "among the file's grids: change the flag, or add a grid."
                )
    return grids


def read_presentation(path: Path) -> Presentation:
    content = read_toml(path)
    titles, texts = content.get("titles", {}), [content.get(key) for key in ("caption", "label")]
    try:
        valid = isinstance(titles, dict) and all(isinstance(own, str) for own in titles.values())
        _require(valid, "titles", 'a table of texts, as in "birds.npz" = "Birds"')
        _require(all(isinstance(own, str | None) for own in texts), "caption` or `label", "a text")
    except BenchError as error:
        raise BenchError(f"{path}: {error}") from None
    return Presentation(titles, *texts)


def read_toml(path: Path) -> dict[str, Any]:
    """A user's TOML file, without its optional format version."""
    try:
        content = tomllib.loads(path.expanduser().read_bytes().decode("utf-8-sig"))
    except FileNotFoundError:
        raise BenchError(f"There is no file {path}. Check the path.") from None
    except UnicodeDecodeError:
        raise BenchError(f"{path} is not UTF-8 text. Save it as UTF-8 TOML.") from None
    except tomllib.TOMLDecodeError as error:
        raise BenchError(f"{path} is not valid TOML: {error}. Correct that line.") from None
    if not content:  # more likely a failed save than a wish for every default
        raise BenchError(f"{path} sets nothing. Check that it was saved.")
    check_format(content.pop("format", 1), path)
    return content


def _check_varied(layer: Layer) -> None:
    for key in layer.assigned() & layer.vary.keys():
        raise BenchError(f"{key} is both set and varied. Drop one.")


def _narrowed(own: Sequence[str] | None, flag: Sequence[str] | None) -> Sequence[str] | None:
    if own is None or flag is None:
        return flag
    return [name for name in own if _identity(name) in map(_identity, flag)]


def _identity(name: str) -> str | Path:
    return Path(name).expanduser().resolve() if registry.names_a_file(name) else name


def _read(path: Path) -> tuple[Layer, list[Layer]]:
    content, base = read_toml(path), path.expanduser().absolute().parent
    for key in vars(read_presentation(path)):
        content.pop(key, None)
    try:
        tables = content.pop("grid", [{}])
        if not (tables and _is_tables(tables)):
            raise BenchError("Start each grid with [[grid]], in double brackets.")
        shared, parts = _layer(content, base), [_layer(table, base) for table in tables]
        for number, part in enumerate(parts, 1):
            methods = DEFAULTS.under(shared).under(part).methods or ()
            sections = {*part.settings, *(key.partition(".")[0] for key in part.vary)}
            for section in sections - {"stage1", "data", *sections_of(methods)}:
                raise BenchError(
                    f"Grid {number} sets {section}.*, and its methods are {', '.join(methods)}. "
                    "Move or drop the setting."
                )
    except BenchError as error:
        raise BenchError(f"{path}: {error}") from None
    return shared, parts


def _layer(table: Mapping[str, Any], base: Path) -> Layer:
    for key in table.keys() - set(_KEYS):
        hint = f" Settings go under [set.{key}]." if isinstance(table[key], dict) else ""
        raise BenchError(f"{unknown('key', key, _KEYS)}{hint}")
    protocol, search, root = (table.get(key) for key in ("protocol", "search", "data_root"))
    _require(protocol in (None, "shared", "published"), "protocol", '"shared" or "published"')
    _require(search is None or (type(search) is int and search > 0), "search", "a number from 1")
    _require(root is None or isinstance(root, str), "data_root", "a path in quotes")
    batch, select = table.get("fitted_with"), table.get("select")
    _require(select in (None, *RULES), "select", '"worst-group", "worst-class" or "mean"')
    _require(batch is None or _is_tables(batch), "fitted_with", "a list of tables")
    _require(isinstance(table.get("name", ""), str), "name", "a text in quotes")
    named = Layer(_names(table, "methods"), _names(table, "datasets")).with_own_code(base)
    datasets = named.datasets
    layer = Layer(
        named.methods,
        datasets
        and [_from(base, own) if registry.names_a_file(own, base) else own for own in datasets],
        _seeds(table["seeds"]) if "seeds" in table else None,
        protocol,
        search,
        None if root is None else Path(_from(base, root)),
        _settings(table.get("set", {}), base),
        batch,
        select,
        _variations(table.get("vary", {}), base),
        table.get("name"),
    )
    _check_varied(layer)
    return layer


def _variations(table: Any, base: Path) -> dict[str, list[Any]]:
    expected = "a table of lists, as in vary.gsr.steps = [10, 100]"
    _require(isinstance(table, dict), "vary", expected)
    varied = {}
    for section, own in _settings(table, base).items():
        for key, values in own.items():
            _require(isinstance(values, list) and len(values) > 0, "vary", expected)
            located = (_settings({section: {key: value}}, base) for value in values)
            varied[f"{section}.{key}"] = [each[section][key] for each in located]
    return varied


def _is_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _require(holds: bool, key: str, expected: str) -> None:
    if not holds:
        raise BenchError(f"`{key}` must be {expected}.")


def _names(table: Mapping[str, Any], key: str) -> list[str] | None:
    if (names := table.get(key)) is None:
        return None
    if isinstance(names, str):
        names = [name.strip() for name in names.split(",")]
    valid = isinstance(names, list) and all(isinstance(name, str) and name for name in names)
    _require(valid and len(names) > 0, key, "a list of names in quotes")
    return names


def _seeds(value: Any) -> list[int]:
    return parse_seeds(",".join(map(str, value)) if isinstance(value, list) else str(value))


def _settings(table: Any, base: Path) -> Settings:
    expected = "a table of settings, as in [set] and then gsr.steps = 50"
    _require(isinstance(table, dict), "set", expected)
    settings: dict[str, dict[str, Any]] = {}
    for name, value in table.items():
        section, dot, key = name.partition(".")  # a quoted "gsr.steps" is one TOML key
        values = {key: value} if dot else value
        _require(isinstance(values, dict), "set", expected)
        for key, own in values.items():  # TOML nests a joined method's rwg.lr
            nested = "+" in section and isinstance(own, dict)
            flat = {f"{key}.{inner}": own[inner] for inner in own} if nested else {key: own}
            settings.setdefault(section, {}).update(flat)
    stage1 = settings.get("stage1", {})
    for key, value in stage1.items():
        if isinstance(value, str) and _names_a_file(key, value, base):
            stage1[key] = _from(base, value)
    return settings


def _names_a_file(key: str, value: str, base: Path) -> bool:
    if key == "model":
        return value.startswith(".") or (base / value / "config.json").is_file()
    return key in ("checkpoint", "weights") and value not in ("", "none", "pretrained", "random")


def _from(base: Path, path: str) -> str:
    return str(base / Path(path).expanduser())
