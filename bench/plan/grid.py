"""Expands a seed × method × dataset grid into runs, and refuses a bad one before any training."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bench import registry
from bench.adjusted import Adjusted, base_method, parts_of
from bench.dataset import Dataset
from bench.errors import BenchError, unknown
from bench.method import Budget, Method
from bench.plan.adjusted_runs import adjusted_config
from bench.plan.settings import NOTHING_TRAINS, Pairing, Settings, settings_of
from bench.recipe import Recipe
from bench.search import Rule, draw_trial
from bench.store.config import Config, Protocol, Request, Run
from bench.support import progress

if TYPE_CHECKING:
    from bench.plan.workspace import Workspace

MOST_RUNS = 100_000
_LARGEST_SEED = 2**32 - 1
_DRAWS_A_TRIAL = 20  # a small space repeats itself; after this many draws a trial it is spent
_DRAWS_IN_VAIN = 10_000  # or after this many in a row that gave nothing new


@dataclass(frozen=True)
class Grid:
    methods: Sequence[str]
    datasets: Sequence[str]
    seeds: Sequence[int]
    settings: Settings = field(default_factory=dict)
    protocol: Protocol = "shared"
    search: int | None = None
    data_root: Path = Path("data")
    # A winner's batch, as changes to its params: with it, a rerun repeats the same rounding.
    fitted_with: Sequence[Mapping[str, Any]] = ()
    select: Rule | None = None
    name: str = ""  # of its rows in an experiment's tables
    shares_name: bool = False  # whether the file gives several methods this name
    suite: int | None = None  # the version of the suite that it is part of


@dataclass(frozen=True)
class Plan:
    runs: list[Run]
    requests: list[Request]
    bases: list[Request] = field(default_factory=list)  # of the runs that adjusted ones start from
    # By search: what each parameter is drawn from.
    spaces: dict[Request, dict[str, str]] = field(default_factory=dict)


def parse_seeds(text: str) -> list[int]:
    """'1-3,7' is 1, 2, 3 and 7."""
    seeds: dict[int, None] = {}
    for part in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,18})\s*(?:-\s*([0-9]{1,18})\s*)?", part)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise BenchError(
                f"Invalid seeds '{text}'. Give numbers and rising ranges, as in 1-5,9."
            )
        span = range(int(match[1]), int(match[2] or match[1]) + 1)
        _check_size(len(seeds) + len(span))
        if span[-1] > _LARGEST_SEED:
            raise BenchError(f"Invalid seed {span[-1]}: the largest is {_LARGEST_SEED}.")
        seeds |= dict.fromkeys(span)
    return list(seeds)


def parse_assignments(assignments: Sequence[str]) -> dict[str, dict[str, Any]]:
    settings: dict[str, dict[str, Any]] = {}
    for assignment in assignments:
        match = re.fullmatch(r"([^.=]+)\.([^=]+)=(.*)", assignment, re.DOTALL)
        if not match:
            raise BenchError(
                f"Invalid setting '{assignment}'. Write METHOD.key=value, stage1.key=value "
                "or data.key=value, as in --set gsr.steps=50."
            )
        settings.setdefault(match[1], {})[match[2]] = match[3]
    return settings


def parse_variations(assignments: Sequence[str]) -> dict[str, list[Any]]:
    """['tilt.tau=0,1'] is {'tilt.tau': ['0', '1']}."""
    varied: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, _, values = assignment.partition("=")
        listed = [value.strip() for value in values.split(",")]
        if not re.fullmatch(r"[^.]+\..+", key) or not all(listed):
            raise BenchError(
                f"Invalid --vary '{assignment}'. Give a key of --set and its values, as in "
                "gsr.steps=10,50,100."
            )
        varied.setdefault(key, []).extend(listed)
    return varied


def check_grids(grids: Sequence[Grid]) -> None:
    """Refuse what needs no data to see, the cheapest first: only methods import torch."""
    _check_size(sum(map(_size, grids)))
    keys: set[str] = set()
    for grid in grids:
        Recipe.parse(grid.settings.get("stage1", {}), "stage1")
        keys.update(key for dataset in _datasets(grid) for key in dataset.Params.model_fields)
    for grid in grids:
        for key in grid.settings.get("data", {}).keys() - keys:
            raise unknown("key", f"data.{key}", (f"data.{name}" for name in keys))
    methods = {name: registry.find_method(name) for grid in grids for name in grid.methods}
    for grid in grids:
        _check_sections(grid.settings, methods)
        for name in grid.methods:
            methods[name].Params.parse(settings_of(methods[name], grid.settings), name)


def expand_all(grids: Sequence[Grid], workspace: "Workspace", check: bool = True) -> list[Plan]:
    """A plan for each grid. A setting is unused only if it reaches no run of any of them."""
    check_grids(grids)
    plans = []
    ignored: dict[str, list[str | None]] = {}  # stage1 key -> why each pairing ignores it
    for grid in grids:
        runs: list[Run] = []
        requests, bases, spaces = [], [], {}
        for method, pairing in _pairings(grid, workspace):
            trials, dataset = _trials(pairing, grid.search), pairing.dataset
            searched = tuple(pairing.space()) if grid.search else ()
            select = grid.select if len(trials) > 1 else None
            asked = tuple(trials), tuple(grid.seeds), searched
            redrawn = pairing.data.drawn_order is not None and dataset.redrawn(0) is not None
            requests.append(Request(*asked, select=select, suite=grid.suite, redrawn=redrawn))
            reasons = pairing.ignored_stage1_keys()
            for key in pairing.stage1_settings:
                ignored.setdefault(key, []).append(reasons.get(key))
            own, places = [], requests[-1].places()
            for config, recipe in trials.items():
                place = (dataset.source, str(dataset.root), recipe.model_dump() if recipe else None)
                batch = _batch(pairing, config, grid.fitted_with)
                own += [Run(config, seed, *place, batch, places.get(config)) for seed in grid.seeds]
            if check:
                _check_runs(own, workspace)
            if check and select == "worst-class":
                _check_class_scores(own, workspace)
            runs += own
            space = {key: str(pairing.space()[key]) for key in searched}
            if issubclass(method, Adjusted):
                bases.append(requests.pop())
                request, adjusted = _adjusted(method, grid, bases[-1], own, workspace)
                requests.append(request)
                runs += adjusted
                space = method.prefixed(space)
            if len(trials) > 1:
                spaces[requests[-1]] = space
        plans.append(Plan(list(dict.fromkeys(runs)), requests, bases, spaces))
    _report_ignored(ignored)
    return plans


def _pairings(grid: Grid, workspace: "Workspace") -> Iterator[tuple[type[Method], Pairing]]:
    """The pairing of an adjusted method is that of the method that it adjusts."""
    stage1 = grid.settings.get("stage1", {})
    for dataset in _datasets(grid):
        data = workspace.load(dataset)
        for method in map(registry.find_method, dict.fromkeys(grid.methods)):
            settings, base = settings_of(method, grid.settings), base_method(method)
            if issubclass(method, Adjusted):
                settings = method.of_base(settings)
            yield method, Pairing(base, dataset, data, grid.protocol, settings, stage1, grid.select)


def _adjusted(
    method: type[Adjusted], grid: Grid, base: Request, runs: Sequence[Run], workspace: "Workspace"
) -> tuple[Request, list[Run]]:
    """One for each of the base method's runs, so a search adjusts every trial."""
    from bench.plan.checks import check_adjusted

    settings = settings_of(method, grid.settings)
    configs = {own: adjusted_config(method, own, settings) for own in base.trials}
    searched = tuple(method.prefixed(dict.fromkeys(base.searched)))
    request = replace(base, trials=tuple(configs.values()), searched=searched)
    check_adjusted(runs[0], Budget(**request.trials[0].budget), workspace)
    places = request.places()
    return request, [
        replace(run, config=configs[run.config], search=places.get(configs[run.config]))
        for run in runs
    ]


def _batch(
    pairing: Pairing, config: Config, changes: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]] | None:
    parse, name = pairing.method.Params.parse, pairing.method.name
    batch = [parse({**config.params, **each}, name).model_dump(mode="json") for each in changes]
    return batch if config.params in batch and getattr(pairing.method, "together", 1) > 1 else None


def _check_runs(runs: Sequence[Run], workspace: "Workspace") -> None:
    """Each trial once, and each seed's division of the rows, which can fail for one seed alone."""
    from bench.plan.checks import check_run

    divisions: set[tuple[int, float | None]] = set()
    with progress.track("checking the runs", len(runs)) as advance:
        for run in runs:
            division = (run.seed, run.recipe["heldout"] if run.recipe else None)
            if run.seed == runs[0].seed:
                check_run(run, workspace)
            elif division not in divisions and not workspace.store.is_finished(run):
                try:
                    check_run(run, workspace)
                except BenchError as error:
                    raise BenchError(f"{run}: {error}") from None
            divisions.add(division)
            advance()


def _check_class_scores(runs: Sequence[Run], workspace: "Workspace") -> None:
    for run in runs:
        result = workspace.store.result(run.config, run.seed)
        if result and "worst_class" not in result.content["val"]:
            raise BenchError(
                f"An earlier release stored {result.folder} without the validation worst-class "
                "accuracy that --select needs to rank it. Use another --out for this search."
            )


def _size(grid: Grid) -> int:
    return len(grid.methods) * len(grid.datasets) * len(grid.seeds) * (grid.search or 1)


def _check_size(n_runs: int) -> None:
    if n_runs > MOST_RUNS:
        raise BenchError(
            f"This grid has at least {n_runs:,} runs, and the limit is {MOST_RUNS:,}. "
            "Check --seeds and --search, or split the sweep."
        )


def _check_sections(settings: Settings, methods: Mapping[str, type[Method]]) -> None:
    keys: dict[str, set[str]] = {}
    for method in methods.values():
        for part in (method, *parts_of(method)):
            keys.setdefault(part.name, set()).update(part.Params.settable())
    for section, values in settings.items():
        if section in ("stage1", "data"):
            continue
        if section in keys:
            for key in values.keys() - keys[section]:
                raise unknown("key", f"{section}.{key}", (f"{section}.{k}" for k in keys[section]))
        elif "+" in section or section in (
            *registry.methods(),
            *registry.inferences(),
            *registry.adjustments(),
        ):
            raise BenchError(
                f"{section}.{next(iter(values), '*')} is unused: {section} is not among the "
                "methods. Add it to --methods, or drop the setting."
            )
        else:
            raise unknown("settings prefix", section, ("stage1", "data", *keys))


def _datasets(grid: Grid) -> list[Dataset]:
    """Each dataset gets the `data.*` keys that it has."""
    classes = {source: registry.find_dataset(source) for source in grid.datasets}
    settings = grid.settings.get("data", {})
    return [
        cls(
            str(Path(source).expanduser().absolute()) if cls.suffixes else source,
            grid.data_root.expanduser().absolute(),
            {key: value for key, value in settings.items() if key in cls.Params.model_fields},
        )
        for source, cls in classes.items()
    ]


def _trials(pairing: Pairing, count: int | None) -> dict[Config, Recipe | None]:
    """The preset, then distinct draws. A larger count only adds trials."""
    name, space = pairing.method.name, pairing.space() if count else {}
    wanted = count if count and space else 1
    trials: dict[Config, Recipe | None] = {}
    seen, last_new = set(), 0
    for draw in range(wanted * _DRAWS_A_TRIAL):
        if len(trials) == wanted or draw - last_new > _DRAWS_IN_VAIN:
            break
        if repr(drawn := draw_trial(space, draw) if draw else {}) not in seen:
            seen.add(repr(drawn))
            last_new, params = draw, pairing.params(drawn)
            recipe = pairing.recipe(params)
            trials[pairing.config(params, recipe)] = recipe
    if count and len(trials) < count:
        progress.warn(f"{name} has only {len(trials)} distinct trial(s) to search, not {count}.")
    for key, reason in pairing.idle_keys().items():
        if key in pairing.method_settings:
            progress.warn(f"{name}.{key} has no effect: {reason}.")
    for caution in pairing.cautions():
        progress.warn(caution)
    for key in sorted(pairing.idle_stage1_keys() & pairing.stage1_settings.keys()):
        progress.warn(f"stage1.{key} has no effect on {name}: {NOTHING_TRAINS}.")
    return trials


def _report_ignored(ignored: Mapping[str, Sequence[str | None]]) -> None:
    for key, reasons in ignored.items():
        text = "; ".join(dict.fromkeys(filter(None, reasons)))
        if all(reasons):
            raise BenchError(f"stage1.{key} is unused: {text}. Drop the setting.")
        if text:
            progress.warn(f"stage1.{key} does not reach every run: {text}.")
