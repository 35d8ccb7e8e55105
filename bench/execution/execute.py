"""Carries out grids as one graph, here or on a cluster."""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from bench.errors import BenchError
from bench.execution.cluster.dispatch import run_on_slurm, submit_runs, warn_if_stuck
from bench.execution.cluster.profile import load_profile
from bench.execution.cluster.submit import check_cluster
from bench.execution.dry_run import describe_plan
from bench.execution.local import run_locally
from bench.execution.tracking import Tracking
from bench.jobs.status import RunStatus, Survey, explain
from bench.own_code import adopted
from bench.plan.adjusted_runs import adjusted_from
from bench.plan.graph import build_graph
from bench.plan.grid import Grid, Plan, check_grids, expand_all
from bench.store.config import Request, Run
from bench.store.results import Store
from bench.support import progress
from bench.support.device_names import check_device_name

_MOST_ERRORS_SHOWN = 10


@dataclass(frozen=True)
class Outcome:
    store: Store
    plans: list[Plan]  # one for each grid
    waited: bool  # False after dry_run or no_wait, which leave nothing to tabulate
    unfinished: list[RunStatus] = field(default_factory=list)

    @property
    def requests(self) -> list[Request]:
        return list(dict.fromkeys(request for plan in self.plans for request in plan.requests))

    def check(self) -> None:
        """Call after showing the runs that did finish."""
        if self.unfinished:
            total = len(_runs(self.plans))
            lines = [
                f"{len(self.unfinished):,} of {total:,} runs did not finish.",
                *explain(self.unfinished, _MOST_ERRORS_SHOWN),
                "Repeating the command runs only these.",
            ]
            raise BenchError("\n".join(lines))


def execute(
    grids: Sequence[Grid],
    *,
    out: Path,
    device: str = "auto",
    jobs: int = 1,
    cluster: str | None = None,
    no_wait: bool = False,
    dry_run: bool = False,
    for_study: bool = False,
    force: bool = False,
    track: Sequence[str] = (),
) -> Outcome:
    store = Store(out.expanduser().absolute())
    _check_options(store, device, jobs, cluster, no_wait)
    profile = None if cluster is None else load_profile(cluster)
    if profile and not dry_run:
        check_cluster(store)
    tracking = Tracking(store, track)
    check_grids(grids)
    if jobs > 1 or profile:
        adopted.packed()  # refuses a class that cannot travel
    from bench.plan.workspace import Workspace
    from bench.training.devices import resolve_device

    if profile is None:  # otherwise each node checks its own
        resolve_device(device)
    workspace = Workspace(store)
    plans = expand_all(grids, workspace)
    runs = _runs(plans)
    todo = [run for run in runs if force or not store.is_finished(run)]
    if dry_run:
        print("\n".join(describe_plan(runs, todo, workspace, profile)))
        return Outcome(store, plans, waited=False)

    if force:
        store.force([*runs, *adjusted_from(runs, store)])
        progress.note("Making every run again. If this stops, go on without --force.")
    graph = build_graph(todo, workspace) if profile is None else []
    workspace.record_inputs(runs)
    for name, code in {item for run in runs for item in (run.config.code or {}).items()}:
        if name in adopted.parts and (texts := adopted.parts[name].texts()):
            store.record_code(code, texts)
    for plan in plans:
        for request in (*plan.bases, *plan.requests):
            store.record_request(replace(request, by_run=not for_study))
        for search, space in plan.spaces.items():
            store.record_space(search, space)
    if len(todo) < len(runs):
        progress.note(f"Skipping {len(runs) - len(todo):,} finished run(s) of {len(runs):,}.")
    tracking.log(runs)
    if graph:
        run_locally(graph, workspace, device, jobs, tracking.log)
    elif todo and profile and no_wait:
        left = submit_runs(todo, workspace, profile, device)
        warn_if_stuck(Survey(store).of_runs(todo))
        progress.note("`status` follows them. Repeat the command to wait for the table.")
        if left:
            progress.warn(
                f"The site's queue is full, so {len(left):,} run(s) are not submitted. Repeat the "
                "command when jobs have ended. Without --no-wait it sends them as room appears."
            )
        return Outcome(store, plans, waited=False)
    elif todo and profile:
        run_on_slurm(todo, workspace, profile, device, tracking.log)
    for run in runs:
        store.tidy(run)
    for run in (run for plan in plans for run in plan.runs if run.search):
        if store.is_finished(run):  # perhaps before it was a trial of this search
            with suppress(OSError):  # another user's run
                store.record_search(run)
    if any(grid.search for grid in grids):
        from bench.plan.winners import export_winners

        if path := export_winners(store, grids, plans):
            progress.note(f"To rerun the winners: --config {shlex.quote(str(path))}")
    unfinished = [run for run in todo if not store.is_finished(run)]
    return Outcome(store, plans, True, Survey(store).of_runs(unfinished) if unfinished else [])


def _check_options(
    store: Store, device: str, jobs: int, cluster: str | None, no_wait: bool
) -> None:
    check_device_name(device)
    if no_wait and cluster is None:
        raise BenchError("--no-wait returns after submitting to Slurm. Add --cluster, or drop it.")
    if jobs > 1 and cluster is not None:
        raise BenchError(
            "--jobs starts workers on this machine, so it has no effect with --cluster. "
            "Drop it, and set `parallelism` in the profile."
        )
    nearest = next(path for path in (store.root, *store.root.parents) if path.exists())
    if not nearest.is_dir():
        raise BenchError(f"--out needs a folder, and {nearest} is a file. Choose another path.")


def _runs(plans: Sequence[Plan]) -> list[Run]:
    return list(dict.fromkeys(run for plan in plans for run in plan.runs))
