"""The plan that --dry-run prints."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bench.execution.cluster.dispatch import unqueued_jobs
from bench.execution.cluster.profile import Profile
from bench.execution.cluster.submit import queued_makers
from bench.jobs.status import Survey
from bench.plan.graph import Kind, build_graph
from bench.store.config import Run, format_seeds
from bench.support.columns import align

if TYPE_CHECKING:
    from bench.plan.workspace import Workspace


def describe_plan(
    runs: Sequence[Run], unfinished: Sequence[Run], workspace: "Workspace", profile: Profile | None
) -> list[str]:
    from bench.execution.estimates import estimates  # which imports torch

    if profile is None:
        jobs, makers = build_graph(unfinished, workspace), {}
    else:
        survey = Survey(workspace.store)
        jobs = unqueued_jobs(unfinished, survey, workspace)
        makers = queued_makers(survey.jobs, jobs, profile.slurm)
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

    totals = Counter(states.values())
    new = Counter(job.kind for job in jobs if job.makes not in makers)
    queued = Counter(job.kind for job in jobs if job.makes in makers)
    n_backbones = len({job.backbone for job in jobs if job.backbone})
    n_cached = n_backbones - new["backbone"] - queued["backbone"]

    def needed(kind: Kind) -> str:
        return f"{new[kind]:,} to train" + (f", {queued[kind]:,} queued" if profile else "")

    has_phases = any(job.phase for job in jobs)
    lines = [
        *align(rows, n_left=3),
        "",
        f"Runs: {', '.join(f'{totals[name]:,} {name}' for name in names)}.",
        f"Backbones that they need: {needed('backbone')}, {n_cached:,} cached.",
        *[f"First phases that are not cached: {needed('phase')}."] * has_phases,
        f"Jobs: {new['backbone']:,} backbone, "
        + f"{new['phase']:,} first-phase, " * has_phases
        + f"{new['network']:,} whole-network, {new['last-layer']:,} last-layer.",
    ]
    lines += estimates(runs, [job for job in jobs if job.makes not in makers], workspace)
    if profile:
        lines += [f"Training jobs: {profile.training}.", f"Stage-2 jobs: {profile.stage2}."]
    return lines
