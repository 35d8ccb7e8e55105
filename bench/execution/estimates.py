"""The disk and the time that a plan's unfinished runs will take."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import TYPE_CHECKING

from bench.plan.adjusted_runs import by_base
from bench.plan.checks import checked_size
from bench.plan.graph import Job
from bench.store.config import Run
from bench.training.stage1 import EARLY_PERCENTS

if TYPE_CHECKING:
    from bench.plan.workspace import Workspace

_BYTES_A_SCORED_ROW = 30  # of predictions.npz


def estimates(runs: Sequence[Run], jobs: Sequence[Job], workspace: "Workspace") -> Iterator[str]:
    if jobs:
        size = sum(_bytes(job, workspace) for job in jobs)
        shown = f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):,.0f} MB"
        yield f"Disk: about {shown} more under --out, without checkpoints of running jobs."
        yield _time(runs, jobs, workspace)


def _bytes(job: Job, workspace: "Workspace") -> int:
    setup = workspace.set_up(job.runs[0])
    data, n_predictions = setup.allocation.data, 0 if job.makes else len(job.runs)
    scored = len(data.val) + len(data.test)
    recipe = setup.frozen.recipe if setup.frozen else setup.recipe
    total = n_predictions * scored * _BYTES_A_SCORED_ROW
    if recipe is None or job.in_stage2:
        return total
    width, weights = checked_size(recipe, data.outline(), data.fingerprint, workspace)
    if job.kind != "backbone":
        return total + weights
    if setup.frozen:
        return weights + 4 * width * (scored + len(data.train))
    rows = scored + int(setup.allocation.heldout.sum())
    return weights * (1 + len(EARLY_PERCENTS)) + 4 * width * rows


def _time(runs: Sequence[Run], jobs: Sequence[Job], workspace: "Workspace") -> str:
    """From the finished runs of the same method on the same data."""
    taken: dict[tuple[str, str], list[dict[str, float]]] = defaultdict(list)
    for run in by_base(runs):
        if result := workspace.store.result(run.config, run.seed):
            taken[run.config.dataset, run.config.method].append(result.content["seconds"])
    seconds, known, unknown = 0.0, 0, 0
    for job in jobs:
        for run in list(by_base(job.runs))[: 1 if job.makes else None]:
            if alike := taken.get((run.config.dataset, run.config.method)):
                seconds += fmean(own.get("stage1" if job.makes else "fit", 0) for own in alike)
            known += bool(alike) and not job.makes
            unknown += not alike and not job.makes
    if not known:
        return "Time: unknown until a run of each method has finished."
    shown = f"{seconds / 3600:,.1f} hours" if seconds >= 3600 else f"{seconds / 60:,.1f} minutes"
    rest = f" The other {unknown:,} cannot be estimated yet." * bool(unknown)
    return f"Time: about {shown} of one worker for {known:,} run(s).{rest}"
