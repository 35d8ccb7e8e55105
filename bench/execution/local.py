"""Runs a graph on this machine: in this process, or on a pool of workers."""

import shutil
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from bench.execution.perform import perform
from bench.execution.pool import Pool
from bench.jobs.ledger import CANCELLED, Sweep
from bench.plan.graph import Job
from bench.store.config import Run
from bench.store.results import Failure, Store
from bench.support import interrupt, progress

if TYPE_CHECKING:
    from bench.plan.workspace import Workspace


def run_locally(
    jobs: Sequence[Job],
    workspace: "Workspace",
    device: str,
    n_workers: int,
    ended: Callable[[Sequence[Run]], None] = lambda runs: None,
) -> None:
    store = workspace.store
    sweep = Sweep.new(store, jobs)
    runs = [run for job in jobs if not job.makes for run in job.runs]
    # A job and those that wait for it never run at the same time.
    n_workers = min(n_workers, sum(not job.makes for job in jobs))
    with interrupt.on_signals(signal.SIGINT, signal.SIGTERM) as signals:
        try:
            with sweep.owned(), progress.track("runs", len(runs)) as advance:
                for run in runs:
                    store.clear_failure(run)

                def count(own: Sequence[Run]) -> None:
                    advance(len(own))
                    ended(own)

                schedule = _Schedule(jobs, sweep, count)
                if n_workers > 1:
                    _run_on_pool(schedule, Pool(store, device, n_workers))
                else:
                    for index in schedule.ready():
                        schedule.end(index, perform(jobs[index], workspace, device))
        except interrupt.Interrupted:
            cause = signal.Signals(signals[0]).name if signals else "a request"
            stop = Failure("cancelled", f"Stopped by {cause}.", None)
            _record_stop(store, runs, CANCELLED if sweep.is_cancelled() else stop)
            raise
        finally:
            shutil.rmtree(sweep.folder, ignore_errors=True)


class _Schedule:
    """Hands out jobs in order, each once what it needs is there."""

    def __init__(
        self, jobs: Sequence[Job], sweep: Sweep, ended: Callable[[Sequence[Run]], None]
    ) -> None:
        self.jobs, self._sweep, self._ended = jobs, sweep, ended
        self._stack: list[int] = []
        self._blocked: dict[str | None, list[int]] = {job.makes: [] for job in jobs if job.makes}
        for index in reversed(range(len(jobs))):
            self._blocked.get(jobs[index].needs, self._stack).append(index)

    def ready(self) -> Iterator[int]:
        while self._stack:
            index = self._stack.pop()
            self._sweep.start(index)
            yield index

    def end(self, index: int, failure: Failure | None) -> None:
        job = self.jobs[index]
        self._sweep.end(index, failure)
        if failure:
            progress.note(f"Failed: {job}. Other runs go on; `status` shows the error.")
        if job.makes and not failure:
            self._stack += self._blocked.pop(job.makes)
        else:
            self._ended(job.runs)


def _run_on_pool(schedule: _Schedule, pool: Pool) -> None:
    with pool:
        while True:
            interrupt.check()
            while pool.has_room() and (index := next(schedule.ready(), None)) is not None:
                pool.start(index, schedule.jobs[index])
            if pool.is_idle():
                return
            for index, failure in pool.collect():
                schedule.end(index, failure)


def _record_stop(store: Store, runs: Sequence[Run], stop: Failure) -> None:
    with suppress(OSError):
        for run in runs:
            if not store.is_finished(run) and not store.failure(run.config, run.seed):
                store.record_failure(run, stop)
