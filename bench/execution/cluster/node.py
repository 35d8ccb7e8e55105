"""What a Slurm job runs. It is pickled as plain data, and imports torch only once it starts."""

import os
import signal
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from subprocess import SubprocessError
from typing import Any

from submitit import JobEnvironment
from submitit.core.utils import UncompletedJobError
from submitit.helpers import DelayedSubmission

from bench.execution.perform import perform, record_failure
from bench.jobs.job_states import JobStates
from bench.jobs.ledger import Sweep, load_sweeps
from bench.jobs.slurm import Slurm, SlurmError
from bench.plan.graph import Job
from bench.store.results import Failure, Store
from bench.support import interrupt, progress
from bench.support.files import is_disk_full
from bench.support.node_disk import copying_to

_REQUEUE_TRIES, _REQUEUE_PAUSE_SECONDS = 3, 5
_NO_GPU = (
    "The job was given a GPU, but torch finds none, and would train for days on the CPU. Check "
    "the node's driver and torch's CUDA build, or pass --device cpu."
)
_TIMED_OUT = (
    "Its job reached the time limit more often than the profile's max_timeouts. Raise that, or "
    "time; the run goes on from its checkpoint."
)


@dataclass(frozen=True)
class NodeJob:
    out: str
    sweep: str
    index: int
    job: dict[str, Any]
    device: str
    has_gpu: bool
    own_code: bytes | None = None
    local_disk: str | None = None

    def __call__(self) -> None:
        store, job = Store(Path(self.out)), Job.from_json(self.job)
        # submitit's handler would requeue in the middle of a step, so it is called later, by hand.
        requeue = signal.getsignal(signal.SIGUSR2)
        with interrupt.on_signals(signal.SIGUSR2, signal.SIGTERM):
            sweep, environment = Sweep.load(Path(self.sweep)), JobEnvironment()
            if sweep.is_cancelled():
                raise SystemExit("The sweep was cancelled.")
            sweep.start(self.index)
            log = str(environment.paths.stdout)
            try:
                with copying_to(self.local_disk):
                    failure = self._perform(job, store, sweep, log)
            except interrupt.Interrupted:
                if sweep.is_cancelled() or _is_ending(sweep, environment.job_id):
                    raise SystemExit("Stopped by Slurm.") from None
                failure = Failure("failed", _requeue(requeue, environment), log)
                record_failure(store, job.runs, failure)
            sweep.end(self.index, failure)
        progress.note("Failed." if failure else "Finished.")
        # The code tells Slurm what to do with dependent jobs; submitit need store no result.
        raise SystemExit(1 if failure else 0)

    def checkpoint(self) -> DelayedSubmission:
        """What submitit requeues: the same job, since all progress is in the store."""
        return DelayedSubmission(self)

    def _perform(self, job: Job, store: Store, sweep: Sweep, log: str) -> Failure | None:
        progress.note(f"Starting {job} on {os.uname().nodename}.")
        from bench.data.file_hashes import trusting_memory
        from bench.plan.workspace import Workspace
        from bench.training.devices import resolve_device

        wants_gpu = self.has_gpu and self.device == "auto" and job.needs_gpu
        if wants_gpu and resolve_device(self.device).type == "cpu":
            failure = Failure("failed", _NO_GPU, log)
            record_failure(store, job.runs, failure)
            return failure
        try:
            upstream = _upstream_failure(sweep, self.index)
            with trusting_memory(job.in_stage2):
                return perform(job, Workspace(store), self.device, log, upstream, self.own_code)
        except OSError as error:
            remedy = "Free some space" if is_disk_full(error) else "Check the file system"
            failure = Failure("failed", f"{error}. {remedy}.", log)
            record_failure(store, job.runs, failure)
            return failure


def _requeue(handler: Any, environment: JobEnvironment) -> str:
    """Exits, or else says why the job is not requeued."""
    try:
        handler(signal.SIGUSR2, None)
    except UncompletedJobError:
        pass
    except (OSError, SubprocessError):
        for _ in range(_REQUEUE_TRIES):
            with suppress(SlurmError):
                Slurm.current().requeue(environment.job_id)
                raise SystemExit("Requeued.") from None
            time.sleep(_REQUEUE_PAUSE_SECONDS)
        return "Slurm did not requeue its job. Repeat the command; it goes on from its checkpoint."
    return _TIMED_OUT


def _upstream_failure(sweep: Sweep, index: int) -> Failure | None:
    """Slurm forgets an array element cancelled while pending, and starts what waited for it."""
    if sweep.damage or (job := sweep.entries[index].backbone_job) is None:
        return None
    name, position = job
    parents = [each for each in load_sweeps([sweep.folder.with_name(name)]) if not each.damage]
    return JobStates(parents).state(parents[0], position).as_failure() if parents else None


def _is_ending(sweep: Sweep, job_id: str) -> bool:
    """Whether Slurm is already cancelling or requeueing the job. A requeue would undo a cancel."""
    try:
        listed = Slurm.current().jobs([sweep.job_name]).get(job_id)
    except SlurmError:
        return False
    return listed is None or listed.state != "RUNNING"
