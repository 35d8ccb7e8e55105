"""From a config file to the experiment that tables and figures show."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bench import registry
from bench.errors import BenchError, unknown
from bench.plan.grid import Grid, Plan, expand_all
from bench.plan.grid_file import Layer, read_presentation, resolve_grids
from bench.report.experiment import Asked, Experiment
from bench.report.wording import titled
from bench.store.results import Store
from bench.suite.definition import Suite


def grids_of(flags: Layer, config: Path | None, suite: str | None) -> list[Grid]:
    return (
        resolve_grids(flags, config) if suite is None else Suite.named(suite).grids(flags, config)
    )


def read_experiment(path: Path, store: Store) -> Experiment:
    """Plans the file as `run` would, so it reads the data and the methods as they are now."""
    from bench.plan.workspace import Workspace

    grids = [_with_data_root(grid, store) for grid in resolve_grids(Layer(), path)]
    return described(path, grids, expand_all(grids, Workspace(store), check=False), whole=True)


def described(
    path: Path, grids: Sequence[Grid], plans: Sequence[Plan], whole: bool = False
) -> Experiment:
    """`whole` says that no flag has narrowed the file's grids."""
    shown, folder = read_presentation(path), path.expanduser().absolute().parent
    configs = [request.trials[0] for plan in plans for request in plan.requests]
    known = {name for config in configs for name in (config.method, config.dataset)}
    titles = {}
    for key, title in shown.titles.items():
        own = [key] if key in known or ".py" not in key else _defined_in(key, folder)
        if whole and Path(own[0]).name not in known:
            raise BenchError(f"{path}, [titles]: {unknown('method or dataset', key, known)}")
        titles[Path(own[0]).name] = title
    asked = []
    for grid, plan in zip(grids, plans, strict=True):
        for request in plan.requests:
            config = request.trials[0]
            title = titles.get(config.method, config.method_title)
            title = titled(title, grid.name) if grid.shares_name else grid.name or title
            asked.append(Asked(request, grid.name, title))
    return Experiment(asked, titles, shown.caption, shown.label)


def _defined_in(file: str, folder: Path) -> list[str]:
    try:
        return registry.method_names([file], folder)
    except BenchError:
        return registry.dataset_names([file], folder)


def _with_data_root(grid: Grid, store: Store) -> Grid:
    """If the file leaves that to a flag, the data are where the latest run found them."""
    if grid.data_root != Grid.data_root:
        return grid
    names = {Path(name).name for name in grid.datasets}
    runs = [result.content for result in store.results() if result.config.dataset in names]
    latest = max(runs, key=lambda content: content["finished"], default=None)
    return replace(grid, data_root=Path(latest["inputs"]["data_root"])) if latest else grid
