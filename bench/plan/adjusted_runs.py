"""From a run to its adjusted run, and back."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from bench import registry
from bench.adjusted import Adjusted
from bench.method import Budget, Method
from bench.store.config import Config, Run
from bench.store.results import Store


def adjusted_config(method: type[Adjusted], base: Config, settings: Mapping[str, Any]) -> Config:
    """`settings` are the user's, under the adjusted method's keys."""
    values = method.Params.parse({**settings, **method.prefixed(base.params)}, method.name)
    own = {key: getattr(values, key) for key in method.Params.model_fields}
    params = own | method.prefixed(base.params)
    return _as(method, base, params, method.budget_over(Budget(**base.budget)))


def base_run(run: Run) -> Run:
    """The run that this one adjusts, or else itself."""
    config, method = run.config, registry.find_method(run.config.method)
    if not issubclass(method, Adjusted):
        return run
    budget = method.base.budget.under(config.select)
    own = _as(method.base, config, method.of_base(config.params), budget)
    # Under the version that was planned, so that a method that has changed since is noticed.
    own = replace(own, method_version=config.method_version - method.part.version + 1)
    return replace(run, config=own, search=None)


def by_base(runs: Iterable[Run]) -> dict[Run, list[Run]]:
    """Those of these runs that each run of a plain method stands for: itself, and its adjusted."""
    found: dict[Run, list[Run]] = {}
    for run in sorted(runs, key=lambda run: base_run(run) is not run):
        found.setdefault(base_run(run), []).append(run)
    return found


def adjusted_from(runs: Iterable[Run], store: Store) -> list[Run]:
    """The stored runs that were made from these, without where their inputs lie."""
    bases = set(runs)
    names = {f"{run.config.method}+{own}" for run in bases for own in registry.adjustments()}
    stored = (own for own in store.results() if own.config.method in names)
    found = (Run(own.config, own.seed, "", "", None) for own in stored)
    return [run for run in found if base_run(run) in bases]


def _as(method: type[Method], config: Config, params: dict[str, Any], budget: Budget) -> Config:
    return replace(
        config,
        method=method.name,
        method_version=method.version,
        params=params,
        budget=vars(budget),
        method_title=method.title or method.name,
    )
