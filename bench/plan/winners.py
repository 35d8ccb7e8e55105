"""Writes the settings that a search chose as a config file that reruns them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w

from bench import registry
from bench.own_code import adopted
from bench.plan.adjusted_runs import base_run
from bench.plan.grid import Grid, Plan
from bench.plan.settings import settings_of
from bench.recipe import SOLVED_MODELS, Recipe
from bench.store.config import Request, Run, format_seeds
from bench.store.results import Store
from bench.store.selection import winner
from bench.support.arrays import digest
from bench.support.files import FORMAT, atomic

_HEADER = "# Chosen on validation data. Rerun with: python -m bench run --config THIS_FILE\n"


def export_winners(store: Store, grids: Sequence[Grid], plans: Sequence[Plan]) -> Path | None:
    """The file, if any search has a winner. A repeated command rewrites the same one."""
    tables, searches = [], []
    for grid, plan in zip(grids, plans, strict=True):
        runs = {run.config: run for run in plan.runs}
        for request in plan.requests if grid.search else ():
            searches.append(request.to_json())
            if config := winner(store, request):
                tables += _tables(store, grid, request, runs[config])
    if not tables:
        return None
    path = store.own("winners") / f"{digest(searches)[:8]}.toml"
    with atomic(path) as temporary:
        text = tomli_w.dumps({"format": FORMAT, "grid": tables})
        temporary.write_text(_HEADER + text, encoding="utf-8")
    return path


def _tables(store: Store, grid: Grid, request: Request, run: Run) -> list[dict[str, Any]]:
    """One, unless the winner's seeds were fitted in different batches."""
    batches = {seed: store.batch(base_run(run).config, seed) or [] for seed in request.seeds}
    tables = []
    for batch in {digest(batch): batch for batch in batches.values()}.values():
        seeds = format_seeds(seed for seed in batches if batches[seed] == batch)
        tables.append(_table(grid, run, seeds))
        if batch:
            keys = [key for key in batch[0] if any(each[key] != batch[0][key] for each in batch)]
            tables[-1]["fitted_with"] = [_toml({key: each[key] for key in keys}) for each in batch]
    return tables


def _toml(values: dict[str, Any]) -> dict[str, Any]:
    return {key: "none" if value is None else value for key, value in values.items()}


def _table(grid: Grid, run: Run, seeds: str) -> dict[str, Any]:
    config, given = run.config, grid.settings
    cls = registry.find_method(config.method)
    idle = set(cls(cls.Params.parse(config.params, cls.name)).idle_keys())
    if run.recipe and Recipe(**run.recipe).learner in SOLVED_MODELS:
        idle |= {*cls.recipe_keys().values(), *cls.sgd_keys}
    idle -= set(settings_of(cls, given))
    settings = {
        cls.name: {key: value for key, value in config.params.items() if key not in idle},
        "stage1": _stage1(grid, run, cls.recipe_keys()),
        "data": {key: config.data[key] for key in given.get("data", {}) if key in config.data},
    }
    return {
        "methods": ["+".join(adopted.spelled(config.method.split("+"), adopted.parts))],
        "datasets": adopted.spelled([run.source], adopted.datasets),
        "seeds": seeds,
        "protocol": config.protocol,
        **({"select": grid.select} if grid.select else {}),
        "data_root": run.data_root,
        "set": {section: _toml(values) for section, values in settings.items() if values},
    }


def _stage1(grid: Grid, run: Run, replaced: dict[str, str]) -> dict[str, Any]:
    """The user's `stage1.*` values, less those that a whole-network method's own replace."""
    if run.recipe is None:
        return {}
    given = grid.settings.get("stage1", {})
    values = Recipe.parse(given, "stage1").located().model_dump()
    own = {key for key, name in replaced.items() if run.config.params[name] is not None}
    return {key: values[key] for key in given if key not in own or run.recipe[key] == values[key]}
