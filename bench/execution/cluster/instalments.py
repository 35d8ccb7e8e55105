"""Which jobs to send when the site limits the queue, and which may share a job."""

from collections.abc import Hashable, Sequence

from bench.execution.cluster.job_arrays import split_evenly
from bench.plan.adjusted_runs import by_base
from bench.plan.graph import Job
from bench.recipe import SMALL_MODELS
from bench.store.config import Run

_MANY_SHORT_JOBS, _RUNS_A_SHARED_JOB = 64, 250


def first_jobs(jobs: Sequence[Job], count: int) -> list[Job]:
    """About `count`, with those that they wait for. Cells of few jobs come first, and whole."""
    cells: dict[Hashable, list[Job]] = {}
    for job in (job for job in jobs if not job.makes):
        config = job.runs[0].config
        cells.setdefault((config.dataset, job.in_stage2 or config.method), []).append(job)
    makers, chosen = {job.makes: job for job in jobs if job.makes}, set[Job]()
    for job in (job for cell in sorted(cells.values(), key=len) for job in cell):
        chain = [job]
        while maker := makers.get(chain[-1].needs or ""):
            chain.append(maker)
        if chosen and len(chosen) + len(set(chain) - chosen) > count:
            break
        chosen.update(chain)
    return [job for job in jobs if job in chosen]


def sharing_jobs(jobs: Sequence[Job]) -> list[Job]:
    """If there are many jobs of seconds, they are joined. Each then makes its own first phases."""
    short = {job for job in jobs if _is_short(job)}
    if len(short) <= _MANY_SHORT_JOBS:
        return list(jobs)
    alike: dict[tuple[str, str | None], list[Run]] = {}
    for job in (job for job in jobs if job in short and not job.makes):
        frozen = job.backbone if (job.runs[0].recipe or {}).get("frozen") else None
        alike.setdefault((job.runs[0].source, frozen), []).extend(job.runs)
    joined = [job for job in jobs if job not in short]
    for (_, frozen), runs in alike.items():
        # A method's trials of one seed stay together, since some are fitted as one batch.
        units: dict[tuple[int, str], list[Run]] = {}
        for base, own in by_base(runs).items():
            units.setdefault((base.seed, base.config.method), []).extend(own)
        ordered = [units[key] for key in sorted(units)]
        size = max(1, _RUNS_A_SHARED_JOB * len(ordered) // len(runs))
        for piece in split_evenly(range(len(ordered)), size):
            joined.append(Job("last-layer", tuple(r for i in piece for r in ordered[i]), frozen))
    return joined


def _is_short(job: Job) -> bool:
    """Whether it reads only features. A small model of images may still take long."""
    recipe = job.runs[0].recipe or {"model": "linear"}
    if recipe.get("frozen"):
        return job.kind != "backbone"
    return recipe["model"] in SMALL_MODELS and recipe["model"] != "tiny-cnn"
