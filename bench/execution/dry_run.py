"""The plan that --dry-run prints."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bench.execution.cluster.dispatch import unqueued_jobs
from bench.execution.cluster.profile import Profile
from bench.execution.cluster.submit import queued_backbones
from bench.jobs.status import Survey
from bench.plan.graph import build_graph
from bench.store.config import Run, format_seeds
from bench.support.columns import align

if TYPE_CHECKING:
    from bench.plan.workspace import Workspace


def describe_plan(
    runs: Sequence[Run], unfinished: Sequence[Run], workspace: "Workspace", profile: Profile | None
) -> list[str]:
    if profile is None:
        jobs, n_queued_backbones = build_graph(unfinished, workspace), 0
    else:
        survey = Survey(workspace.store)
        jobs = unqueued_jobs(unfinished, survey, workspace)
        n_queued_backbones = len(queued_backbones(survey.jobs, jobs))
    states = dict.fromkeys(runs, "finished") | dict.fromkeys(unfinished, "queued")
    states |= {run: "to run" for job in jobs for run in job.runs}
    names = ("to run", "finished") if profile is None else ("to run", "queued", "finished")

    pairs: dict[tuple[str, str], list[Run]] = {}
    for run in runs:
        pairs.setdefault((run.config.dataset, run.config.method), []).append(run)
    rows = [["dataset", "method", "seeds", "trials", *names]]
    for pair, own in pairs.items():
        counts = Counter(states[run] for run in own)
        numbers = [len({run.config for run in own}), *(counts[name] for name in names)]
        rows.append([*pair, format_seeds(run.seed for run in own), *map(str, numbers)])

    totals, kinds = Counter(states.values()), Counter(job.kind for job in jobs)
    n_cached = len({job.backbone for job in jobs if job.backbone}) - kinds["backbone"]
    n_new = kinds["backbone"] - n_queued_backbones
    queued = f", {n_queued_backbones:,} queued" if profile else ""
    lines = [
        *align(rows, n_left=3),
        "",
        f"Runs: {', '.join(f'{totals[name]:,} {name}' for name in names)}.",
        f"Backbones that they need: {n_new:,} to train{queued}, {n_cached:,} cached.",
        f"Jobs: {n_new:,} backbone, {kinds['network']:,} whole-network, "
        f"{kinds['last-layer']:,} last-layer.",
    ]
    if profile:
        lines += [f"Training jobs: {profile.training}.", f"Stage-2 jobs: {profile.stage2}."]
    return lines
