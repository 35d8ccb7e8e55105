"""Runs a plan on Slurm: submits what is neither finished nor queued, and waits for it."""

import math
import signal
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from bench.errors import BenchError
from bench.execution.cluster.profile import Profile
from bench.execution.cluster.submit import submit
from bench.jobs.job_states import MAY_NEVER_START, JobStates
from bench.jobs.ledger import submitting
from bench.jobs.slurm import SlurmError
from bench.jobs.status import RunStatus, Survey, count_states
from bench.plan.graph import Job, build_graph
from bench.store.config import Run
from bench.store.results import Store
from bench.support import interrupt, progress

if TYPE_CHECKING:
    from bench.plan.workspace import Workspace

_LONGEST_PAUSE_SECONDS = 30
_SILENT_SLURM_SECONDS = 900
_STEP_SECONDS = 0.25

Ended = Callable[[Sequence[Run]], None]


def unqueued_jobs(runs: Sequence[Run], survey: Survey, workspace: "Workspace") -> list[Job]:
    return build_graph([run for run in runs if not survey.is_on_slurm(run)], workspace)


def submit_runs(runs: Sequence[Run], workspace: "Workspace", profile: Profile, device: str) -> None:
    store = workspace.store
    with submitting(store):
        survey = Survey(store)
        todo = [run for run in runs if survey.state(run.config, run.seed).name != "done"]
        try:
            # Without an answer, there is no telling what is queued already.
            survey.jobs.require_answer(profile.slurm)
            limit = profile.slurm.array_limit()
        except SlurmError as error:
            raise BenchError(
                f"{error} Nothing was submitted. Check that `sinfo` works here; for the test "
                "cluster, export the SLURM_CONF that it printed."
            ) from None
        jobs = unqueued_jobs(todo, survey, workspace)
        if jobs and survey.unreadable:
            raise BenchError(
                f"Nothing was submitted. These runs may be queued already, but "
                f"{survey.unreadable}. Wait until its jobs end, or stop them with `cancel`."
            )
        count = sum(len(job.runs) for job in jobs if not job.makes)
        if count < len(todo):
            progress.note(
                f"{len(todo) - count:,} run(s) are already queued, and keep their resources."
            )
        if jobs:
            sweep = submit(jobs, survey.jobs, store, profile, device, limit)
            progress.note(
                f"Submitted {count:,} run(s) as {len(sweep.entries):,} Slurm job(s). "
                f"Logs: {sweep.folder}"
            )


def warn_if_stuck(statuses: Iterable[RunStatus]) -> None:
    if stuck := next((s.state for s in statuses if MAY_NEVER_START in s.state.reason), None):
        progress.warn(f"A run is pending: {stuck.reason}")


def wait_for(runs: Sequence[Run], store: Store, ended: Ended = lambda runs: None) -> None:
    """Ctrl-C and SIGTERM raise Interrupted. Cancelled runs are left to count as not finished."""
    try:
        with interrupt.on_signals(signal.SIGTERM):
            _poll(runs, store, ended)
    except (KeyboardInterrupt, interrupt.Interrupted):
        progress.note("The jobs go on. `status` shows them, and `cancel` stops them.")
        raise interrupt.Interrupted from None


def _poll(runs: Sequence[Run], store: Store, ended: Ended) -> None:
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
            if not (runs := list(active)):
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
            _pause(min(1 + (time.monotonic() - started) / 60, _LONGEST_PAUSE_SECONDS))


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
