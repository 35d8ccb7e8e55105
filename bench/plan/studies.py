"""Turns a study into ordinary grids: one for each dataset and level."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from bench import registry
from bench.adjusted import base_method
from bench.dataset import DataParams
from bench.errors import BenchError
from bench.method import LastLayerMethod
from bench.plan.grid import Grid, expand_all
from bench.recipe import Recipe
from bench.store.config import Config
from bench.store.study_log import Level, Series, Study, level_order

if TYPE_CHECKING:
    from bench.plan.workspace import Workspace


def parse_levels(study: Study, words: Sequence[str]) -> list[Level]:
    section, key = study.key.split(".")
    params = Recipe if section == "stage1" else DataParams
    named = {name: level for level, name in study.names.items()}
    levels = {getattr(params.parse({key: named.get(w, w)}, section), key) for w in words}
    return sorted(levels, key=level_order)


def plan_study(
    study: Study, levels: Sequence[Level], grid: Grid, workspace: "Workspace"
) -> tuple[list[Grid], list[Series]]:
    """A method that the setting cannot reach runs once, without it."""
    section, key = study.key.split(".")
    if key in grid.settings.get(section, {}):
        raise BenchError(f"This study varies {study.key}. Give its values with --levels instead.")
    # What an adjusted method starts from is run at every level too, so the study shows it.
    names = [own for name in grid.methods for own in (_base_name(name), name)]
    grid = replace(grid, methods=list(dict.fromkeys(names)))
    by_dataset = [replace(grid, datasets=[source]) for source in dict.fromkeys(grid.datasets)]
    grids: list[Grid] = []
    series: list[Series] = []
    places: list[tuple[Level, list[Series]]] = []  # each grid's level, and its methods' series
    for plain, plan in zip(by_dataset, expand_all(by_dataset, workspace), strict=True):
        own = [Series(study.name, r, {}, _untouched(study, r.trials[0])) for r in plan.requests]
        series += own
        for level in levels:
            values = {**plain.settings.get(section, {}), key: level}
            varied = replace(plain, settings={**plain.settings, section: values})
            for base, untouched in ((varied, False), (plain, True)):
                if members := [each for each in own if bool(each.untouched) == untouched]:
                    grids.append(replace(base, methods=[m.plain.trials[0].method for m in members]))
                    places.append((level, members))
    if all(each.untouched for each in series):
        reasons = {f"{each.plain.trials[0].method}, as {each.untouched}": 0 for each in series}
        raise BenchError(
            f"{study.key} reaches none of these runs: not {'; nor '.join(reasons)}. "
            "Choose other --methods or --datasets."
        )
    for (level, members), plan in zip(places, expand_all(grids, workspace), strict=True):
        for each, request in zip(members, plan.requests, strict=True):
            each.points[level] = request
    return grids, series


def _base_name(name: str) -> str:
    return base_method(registry.find_method(name)).name


def _untouched(study: Study, config: Config) -> str:
    """Why the study's setting cannot change this method's results, or "" if it may."""
    method = base_method(registry.find_method(config.method))
    frozen = method if issubclass(method, LastLayerMethod) else None
    match study.key:
        case "data.label_noise" if frozen and not (frozen.uses_heldout or frozen.needs_stage1):
            return "it never reads the held-out rows"
        case "data.shared_target" if not frozen and method.budget.val != "fit":
            return "it uses the validation rows whole, never their halves"
        case "data.group_labels" if config.budget["val"] == "none":
            return "it uses no group labels and keeps every validation row"
        case "stage1.heldout" if not config.trains:
            return "all of train is held out where the features are given or frozen"
        case "stage1.heldout" if not frozen and not config.data["label_noise"]:
            return "it trains the whole network on all of train"
    return ""
