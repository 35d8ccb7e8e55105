"""`python -m bench run`, and a store's runs, as DataFrames."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from bench.api.arguments import (
    DEFAULT_OUT,
    Parts,
    PathName,
    as_parts,
    as_setting,
    as_settings,
    as_store,
    command,
)
from bench.api.experiments import grids_of
from bench.errors import BenchError, unknown
from bench.execution.execute import execute
from bench.plan.grid import parse_seeds
from bench.plan.grid_file import Layer
from bench.report.entries import Entry, requested, widest
from bench.report.scope import Scope
from bench.search import RULES, Rule
from bench.store.config import Config, Protocol
from bench.store.results import Result
from bench.store.selection import default_rule
from bench.support import progress

_COLUMNS = (
    *("dataset", "method", "seed", "worst_group", "mean", "plain_mean", "val_worst_group"),
    *("val_mean", "selected", "best_step", "seconds", "groups", "flags", "warnings", "protocol"),
    *("config", "params", "stage1", "data", "folder", "select"),
)


def run(
    methods: Parts | None = None,
    datasets: Parts | None = None,
    seeds: int | str | Iterable[int] | None = None,
    settings: Mapping[str, Any] | None = None,
    out: PathName = DEFAULT_OUT,
    *,
    config: PathName | None = None,
    protocol: Protocol | None = None,
    search: int | None = None,
    select: Rule | None = None,
    data_root: PathName | None = None,
    device: str = "auto",
    jobs: int = 1,
    cluster: PathName | None = None,
    no_wait: bool = False,
    dry_run: bool = False,
    vary: Mapping[str, Iterable[Any]] | None = None,
    force: bool = False,
    track: str | Iterable[str] | None = None,
    suite: str | None = None,
) -> pd.DataFrame:
    """Run a seed × method × dataset grid, and return its finished runs as `load_results` does.

    The arguments and their defaults are those of `python -m bench run`, with `settings` for
    `--set`, as in `{"gsr.steps": 50}`, and `vary` as in `{"gsr.steps": [10, 50]}`. A method or a
    dataset may be a class. Finished runs are skipped and stopped ones resume. If a run fails,
    the others finish and are stored, and then `BenchError` is raised.
    """
    if protocol not in (None, *get_args(Protocol)):
        raise unknown("protocol", str(protocol), get_args(Protocol))
    if select not in (None, *RULES):
        raise unknown("selection rule", str(select), RULES)
    flags = Layer(
        None if methods is None else as_parts(methods, "methods"),
        None if datasets is None else as_parts(datasets, "datasets"),
        None if seeds is None else _seeds(seeds),
        protocol,
        None if search is None else _count(search, "search"),
        None if data_root is None else Path(data_root),
        as_settings({} if settings is None else settings),
        select=select,
        vary=_variations(vary or {}),
    )
    with command():
        outcome = execute(
            grids_of(flags, None if config is None else Path(config), suite),
            out=as_store(out).root,
            device=str(device),
            jobs=_count(jobs, "jobs"),
            cluster=as_setting(cluster),
            no_wait=no_wait,
            dry_run=dry_run,
            force=force,
            track=as_parts(track, "track") if track else (),
        )
        outcome.check()
        store, entries = outcome.store, requested(outcome.store, widest(outcome.requests))
        asked = {own for request in outcome.requests for own in request.trials}
        runs = dict.fromkeys(r for plan in outcome.plans for r in plan.runs if r.config in asked)
        results = filter(None, (store.result(each.config, each.seed) for each in runs))
        return _frame(list(results), entries)


def load_results(out: PathName = DEFAULT_OUT) -> pd.DataFrame:
    """Every finished run under `out`, one row a run. Accuracies are fractions, on test.

    `selected` marks the rows that `table` shows: of a search, the trial that validation chose.
    Average only rows with the same `config`.
    """
    with command():
        store = as_store(out)
        shown = Scope().shown(store)
        if not (results := list(store.results())):
            raise BenchError(f"No run has finished in {store.root}. Check the path.")
        return _frame(results, shown)


def _seeds(seeds: int | str | Iterable[int]) -> list[int]:
    if isinstance(seeds, str) or not isinstance(seeds, Iterable):
        return parse_seeds(str(seeds))
    return parse_seeds(",".join(map(str, seeds)))


def _variations(given: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    varied = {}
    for section, own in as_settings(given).items():
        for key, values in own.items():
            listed = list(values) if isinstance(values, Iterable) else []
            if isinstance(values, str) or not listed:
                raise BenchError(f"Give vary a list of values for {section}.{key}.")
            varied[f"{section}.{key}"] = as_setting(listed)
    return varied


def _count(value: int, argument: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise BenchError(f"Invalid {argument}={value!r}. Give a whole number from 1.")
    return int(value)


def _frame(results: Sequence[Result], shown: Sequence[Entry]) -> pd.DataFrame:
    selected = {(own.config, own.seed) for entry in shown for own in entry.results.values()}
    frame = pd.DataFrame([_row(result, selected) for result in results], columns=_COLUMNS)
    if not frame["selected"].all():
        progress.note(
            "Some rows are trials that lost a search, or belong to a study. "
            "runs[runs.selected] leaves them out."
        )
    frame = frame.astype({"best_step": "Int64"})
    return frame.sort_values(["dataset", "method", "config", "seed"], ignore_index=True)


def _row(result: Result, selected: set[tuple[Config, int]]) -> dict[str, Any]:
    config, content = result.config, result.content
    test, val = content["test"], content["val"]
    # What is not named here has the same name in result.json or in its test scores.
    return (content | test) | {
        "val_worst_group": val["worst_group"],
        "val_mean": val["mean"],
        "selected": (config, result.seed) in selected,
        "seconds": content["seconds"]["fit"],
        "groups": dict(zip(content["group_names"], test["groups"], strict=True)),
        "config": config.id,
        "select": default_rule(config, [result]),
        "folder": str(result.folder.absolute()),
    }
