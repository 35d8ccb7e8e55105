"""Does one job in this process, and records what fails. The same on a laptop and on a node."""

import traceback
import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from bench.errors import BenchError
from bench.own_code import adopted
from bench.plan.adjusted_runs import base_run, by_base
from bench.plan.graph import Job, batches, neediest
from bench.plan.phases import missing_phases
from bench.store.config import Run
from bench.store.results import Failure, Store
from bench.support import interrupt, progress
from bench.support.files import is_disk_full

if TYPE_CHECKING:
    from bench.plan.workspace import Workspace

_NO_GPU_MEMORY = (
    "The GPU ran out of memory. stage1.pieces=4 computes each batch in parts, and the run goes on "
    "from its checkpoint. stage1.amp=bf16 or a smaller batch_size also help, but make new runs."
)


def perform(
    job: Job,
    workspace: "Workspace",
    device: str,
    log: str | None = None,
    upstream: Failure | None = None,
    own_code: bytes | None = None,
) -> Failure | None:
    """The job's last failure, if any. `log` is the file that this process's output goes to.

    `upstream` is the failure of the job that this one waited for, where that is known.
    `own_code` holds the user's files and classes, for a process that has not met them.
    Only a stop and a full disk are raised, since they concern every other job too.
    """
    from bench.execution.adjusting import carry_out_adjusted
    from bench.execution.pipeline import carry_out, make_phases
    from bench.training.devices import resolve_device

    store = workspace.store

    def attempt(work: Callable[[], None]) -> Failure | None:
        interrupt.check()
        try:
            work()
        except Exception as error:
            if is_disk_full(error):
                raise
            interrupt.check()  # the signal may be what broke the work
            return _explain(error, store, log)
        return None

    def finish(runs: Sequence[Run]) -> None:
        with ExitStack() as locks:
            for run in sorted(runs, key=lambda run: run.config.id):
                locks.enter_context(store.lock(run))
            if not (runs := [run for run in runs if not store.is_finished(run)]):
                return
            if base_run(runs[0]) is runs[0]:
                carry_out(runs, workspace, resolve_device(device))
            else:
                carry_out_adjusted(runs[0], workspace, resolve_device(device))

    def fit(runs: Sequence[Run]) -> Failure | None:
        failure = attempt(lambda: finish(runs))
        if failure and runs[0].batch:  # one bad trial must not cost the rest
            return _last([fit([replace(run, batch=None)]) for run in runs])
        if failure:
            record_failure(store, runs, failure)
        return failure

    def adjust(base: Run, run: Run) -> Failure | None:
        if store.is_finished(base):
            return fit([replace(run, batch=None)])
        cause = store.failure(base.config, base.seed) or Failure("failed", "", log)
        failure = replace(cause, error=f"{base.config.method} did not finish. {cause.error}")
        record_failure(store, [run], failure)
        return failure

    def prepare() -> None:
        backbone = workspace.set_up(neediest(runs)).shared
        if backbone and job.kind == "backbone":
            backbone.prepare(resolve_device(device))
        # Not all that it needs: a backbone job queued for other methods makes no early logits.
        elif backbone and job.backbone and not backbone.has_features():
            raise BenchError(
                "The features of its backbone are missing or damaged. Repeat the command to "
                "make them."
            )
        # Otherwise every trial would take the phase on, and all but one would wait.
        if upstream and job.phase and missing_phases(unfinished, workspace):
            raise BenchError(upstream.error)

    if failure := attempt(lambda: adopted.unpack(own_code)):
        record_failure(store, job.runs, failure)
        return failure
    asked = by_base(run for run in job.runs if not store.is_finished(run))
    if not (runs := list(asked)):
        return None
    unfinished = [run for run in runs if not store.is_finished(run)]
    if failure := attempt(prepare):
        failure = upstream or failure
    elif job.kind == "phase":
        failure = attempt(lambda: make_phases(unfinished, workspace, resolve_device(device)))
    elif not job.makes:
        failures = [fit(batch) for batch in batches(unfinished, store)]
        failures += [adjust(base, run) for base in asked for run in asked[base] if run != base]
        return _last(failures)
    if failure:
        record_failure(store, job.runs, failure)
    return failure


def record_failure(store: Store, runs: Sequence[Run], failure: Failure) -> None:
    for run in runs:
        if not store.is_finished(run):
            store.record_failure(run, failure)


def _last(failures: Sequence[Failure | None]) -> Failure | None:
    return next(filter(None, reversed(failures)), None)


def _explain(error: Exception, store: Store, log: str | None) -> Failure:
    if isinstance(error, BenchError):
        message, details = str(error), None
    elif type(error).__name__ == "OutOfMemoryError":  # torch's, which may not be imported
        message, details = _NO_GPU_MEMORY, "".join(traceback.format_exception(error))
    else:
        summary = str(error).strip().partition("\n")[0]
        message = f"Unexpected {type(error).__name__}: {summary}"
        details = "".join(traceback.format_exception(error))
    if log is not None:
        progress.note(details or message)
    elif details is not None:
        path = store.own("logs") / f"{uuid.uuid4().hex[:12]}.log"
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(details, encoding="utf-8", errors="backslashreplace")
            log = str(path)
    return Failure("failed", message, log)
