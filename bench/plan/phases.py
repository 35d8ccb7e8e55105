"""The first phases that whole-network runs share, and which of them are still to be made."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from bench import registry
from bench.data import Data
from bench.joined import Joined
from bench.method import NetworkMethod, Phase
from bench.store.config import Run
from bench.support.arrays import digest, settings_digest

if TYPE_CHECKING:
    from bench.plan.workspace import Setup, Workspace


def first_phase(setup: "Setup") -> Phase | None:
    # If this fails so does `fit`, which reports it. Or a plug-in has another use for the name.
    with suppress(Exception):
        if isinstance(setup.method, NetworkMethod) and setup.recipe is not None:
            phase = setup.method.first_phase(setup.recipe)
            if isinstance(phase, Phase):
                settings_digest(phase.settings)
                return phase
    return None


def task_key(setup: "Setup", data: Data) -> dict[str, Any]:
    """Whose phases a task may reuse. `data` is what it reads: a frozen backbone's features."""
    config, heldout = setup.run.config, setup.recipe and setup.recipe.heldout
    rows = [data.fingerprint, config.data, config.protocol, heldout, setup.run.seed]
    owner = setup.method.inference if isinstance(setup.method, Joined) else setup.method
    # A partner that fits on validation groups changes which rows the halves hold.
    halves = setup.allocation.budget.val == "fit" != owner.budget.val
    rows += [extra for extra in (config.corrected, halves) if extra]
    key = {"rows": rows, "method": [owner.name, owner.version], "select": config.select}
    # A phase is stale once its owner's code has changed, or --force says that it may have.
    return key | {"code": owner._code_id, "forced": setup.store and setup.store.forced(owner.name)}


def missing_phases(runs: Sequence[Run], workspace: "Workspace") -> dict[Run, str]:
    """For each run whose first phase is not cached, the name of the job that is to make it.

    Phases that differ only in their method are one job: JTT's and CnC's train the same network.
    A name is WORK-ENTRIES, so that another command can tell the same work for other entries.
    """
    features: dict[str, Data | None] = {}
    entries: dict[str, set[str]] = {}
    works = {}
    for run in filter(_declares_phase, runs):
        setup = workspace.set_up(run)
        if (phase := first_phase(setup)) is None:
            continue
        own, data = {"phase": phase.name, "settings": phase.settings}, setup.allocation.data
        read = _frozen_features(setup, features) if setup.frozen else data
        if read is None or not workspace.store.cache.has("phase", task_key(setup, read) | own):
            works[run] = work = settings_digest(own | _learns_from(setup))
            entries.setdefault(work, set()).add(settings_digest(task_key(setup, data)))
    names = {work: f"{work}-{digest(sorted(own))}" for work, own in entries.items()}
    return {run: names[work] for run, work in works.items()}


def work_of(name: str) -> str:
    return name.partition("-")[0]


def _declares_phase(run: Run) -> bool:
    method = registry.find_method(run.config.method)
    return issubclass(method, NetworkMethod) and method.first_phase is not NetworkMethod.first_phase


def _learns_from(setup: "Setup") -> dict[str, Any]:
    """`data.*` settings that only ration validation's groups leave JTT's first network alone."""
    allocation, config = setup.allocation, setup.run.config
    fits = allocation.budget.val == "fit"
    return {
        "rows": [config.fingerprint, digest(allocation.train.y), allocation.seed],
        "frozen": setup.frozen and setup.frozen.key(),
        "validation": [config.data, config.protocol] if fits else None,
        "select": config.select if fits else None,
    }


def _frozen_features(setup: "Setup", known: dict[str, Data | None]) -> Data | None:
    """None until they are extracted. Kept in `known`, since their fingerprint reads them all."""
    import torch

    assert setup.frozen is not None
    if (key := digest(setup.frozen.key(), setup.frozen.data.fingerprint)) not in known:
        known.clear()
        cached = setup.frozen.is_cached()
        known[key] = setup.frozen.features(torch.device("cpu")) if cached else None
    return known[key]
