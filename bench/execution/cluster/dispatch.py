"""Runs a plan on Slurm: submits what is neither finished nor queued, and waits for it."""

import math
import signal
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from bench.errors import BenchError
from bench.execution.cluster.instalments import first_jobs, sharing_jobs
from bench.execution.cluster.profile import Profile
from bench.execution.cluster.submit import QueueFull, submit
from bench.jobs.job_states import MAY_NEVER_START, JobStates
from bench.jobs.ledger import load_sweeps, submitting, sweep_folders
from bench.jobs.slurm import SlurmError
from bench.jobs.status import RunStatus, Survey, count_states
from bench.plan.graph import Job, build_graph
from bench.store.config import Run
from bench.store.results import Store
from bench.support import interrupt, progress

if TYPE_CHECKING:
    from bench.plan.workspace import Workspace

_LONGEST_PAUSE_SECONDS = _FULL_QUEUE_SECONDS = 60
_SILENT_SLURM_SECONDS = 900
_STEP_SECONDS = 0.25

Ended = Callable[[Sequence[Run]], None]


def unqueued_jobs(runs: Sequence[Run], survey: Survey, workspace: "Workspace") -> list[Job]:
    return sharing_jobs(build_graph([r for r in runs if not survey.is_on_slurm(r)], workspace))


def run_on_slurm(
    runs: Sequence[Run], workspace: "Workspace", profile: Profile, device: str, ended: Ended
) -> None:
    """Where the queue is limited, more is sent whenever half of what was queued has ended."""
    store = workspace.store
    cancelled = _cancelled_sweeps(store)
    left = submit_runs(runs, workspace, profile, device)
    while left:
        progress.note(f"The site's queue is full. {len(left):,} run(s) follow as room appears.")
        waiting = set(left)
        wait_for([run for run in runs if run not in waiting], store, ended, share=0.5)
        if _cancelled_sweeps(store) - cancelled:
            progress.note("The sweep was cancelled, so no more is sent.")
            break
        left = submit_runs(left, workspace, profile, device)
    wait_for(runs, store, ended)


def submit_runs(
    runs: Sequence[Run], workspace: "Workspace", profile: Profile, device: str
) -> list[Run]:
    """Returns those that the site's limit on queued jobs has kept out."""
    store = workspace.store
    with submitting(store):
        survey = Survey(store)
        todo = [run for run in runs if survey.state(run.config, run.seed).name != "done"]
        limit, jobs = _array_limit(survey, profile), unqueued_jobs(todo, survey, workspace)
        if jobs and survey.unreadable:
            raise BenchError(
                f"Nothing was submitted. These runs may be queued already, but "
                f"{survey.unreadable}. Wait until its jobs end, or stop them with `cancel`."
            )
        if queued := len(todo) - len(_runs_of(jobs)):
            progress.note(f"{queued:,} run(s) are already queued, and keep their resources.")
        most = len(jobs)
        while most and _runs_of(jobs):
            some = jobs if len(jobs) <= most else first_jobs(jobs, most)
            try:
                sweep = submit(some, survey.jobs, store, profile, device, limit, some != jobs)
            except QueueFull as full:
                jobs = [job for job in jobs if job.makes or job not in full.accepted]
                most, survey = min(most, len(some)) // 2, Survey(store)
                if not most:
                    _check_will_pass(str(full), profile)
                continue
            progress.note(
                f"Submitted {len(_runs_of(some)):,} run(s) as {len(sweep.entries):,} Slurm job(s). "
                f"Logs: {sweep.folder}"
            )
            return _runs_of(job for job in jobs if job not in some)
        return _runs_of(jobs)


def _check_will_pass(refusal: str, profile: Profile) -> None:
    """A user's own limit does not pass if the user has nothing queued."""
    if "MaxSubmit" in refusal and not profile.slurm.has_own_jobs():
        raise BenchError(
            f"Slurm accepts no job of yours, although you have none queued: {refusal.rstrip('.')}. "
            "Check the profile's account and qos, and repeat the command."
        )
    progress.warn(f"Slurm accepts no more jobs for now: {refusal}")


def _array_limit(survey: Survey, profile: Profile) -> int:
    try:
        # Without an answer, there is no telling what is queued already.
        survey.jobs.require_answer(profile.slurm)
        return profile.slurm.array_limit()
    except SlurmError as error:
        raise BenchError(
            f"{error} Nothing was submitted. Check that `sinfo` works here; for the test "
            "cluster, export the SLURM_CONF that it printed."
        ) from None


def _cancelled_sweeps(store: Store) -> set[str]:
    return {own.folder.name for own in load_sweeps(sweep_folders(store)) if own.is_cancelled()}


def _runs_of(jobs: Iterable[Job]) -> list[Run]:
    return [run for job in jobs if not job.makes for run in job.runs]


def warn_if_stuck(statuses: Iterable[RunStatus]) -> None:
    if stuck := next((s.state for s in statuses if MAY_NEVER_START in s.state.reason), None):
        progress.warn(f"A run is pending: {stuck.reason}")


def wait_for(
    runs: Sequence[Run], store: Store, ended: Ended = lambda runs: None, share: float = 1
) -> None:
    """Until this share of those that are queued have ended. Ctrl-C and SIGTERM raise Interrupted.

    Cancelled runs are left to count as not finished.
    """
    try:
        with interrupt.on_signals(signal.SIGTERM):
            _poll(runs, store, ended, share)
    except (KeyboardInterrupt, interrupt.Interrupted):
        progress.note("The jobs go on. `status` shows them, and `cancel` stops them.")
        raise interrupt.Interrupted from None


def _poll(runs: Sequence[Run], store: Store, ended: Ended, share: float) -> None:
    queued = 0
    started = answered = time.monotonic()
    shown, shown_at = "", -math.inf
    with progress.track("runs", len(runs)) as advance:
        while True:
            survey = Survey(store)
            statuses = survey.of_runs(runs)
            survey.keep(statuses)
            active = {run: s for run, s in zip(runs, statuses, strict=True) if s.state.is_active}
            advance(len(runs) - len(active))
            ended([run for run in runs if run not in active])
            if not (queued := queued or len(active)) and share < 1:
                _pause(_FULL_QUEUE_SECONDS)  # other work fills it
            if len(runs := list(active)) <= (1 - share) * queued:
                _drop_pickles(survey.jobs)
                return
            counts = count_states(active.values())
            if counts != shown and time.monotonic() - shown_at > _LONGEST_PAUSE_SECONDS:
                progress.note(f"On Slurm: {counts}.")
                shown, shown_at = counts, time.monotonic()
            states = [status.state for status in active.values()]
            warn_if_stuck(active.values())
            if any(state.name != "unknown" for state in states):
                answered = time.monotonic()
            elif time.monotonic() - answered > _SILENT_SLURM_SECONDS:
                raise BenchError(f"{states[0].reason} Repeat the command once Slurm answers.")
            # Quick for a short sweep, and light on the controller for a long one.
            _pause(min(1 + (time.monotonic() - started) / 15, _LONGEST_PAUSE_SECONDS))


def _pause(seconds: float) -> None:
    """In steps, since a sleep goes on after a signal's handler."""
    for _ in range(round(seconds / _STEP_SECONDS)):
        time.sleep(_STEP_SECONDS)
        interrupt.check()


def _drop_pickles(jobs: JobStates) -> None:
    """They only carry a job to its node."""
    with suppress(OSError):
        for sweep in jobs.sweeps:
            if (pickles := list(sweep.folder.glob("*.pkl"))) and not jobs.has_active(sweep):
                for pickle in pickles:
                    pickle.unlink()
