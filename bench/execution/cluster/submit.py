"""Submits a graph to Slurm through submitit, as arrays that need no process to see them through."""

import os
import re
import shutil
import signal
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from bench.errors import BenchError
from bench.execution.cluster.job_arrays import JobArray, share_cap_with_phases, split_evenly
from bench.execution.cluster.profile import Profile, Resources
from bench.execution.perform import record_failure
from bench.jobs.job_states import JobStates
from bench.jobs.ledger import Sweep
from bench.jobs.slurm import Slurm, SlurmError
from bench.own_code import adopted
from bench.plan.graph import Job
from bench.plan.phases import work_of
from bench.store.results import Failure, Store
from bench.support import interrupt

# Slurm's reasons for too many queued jobs: a QOS's or an association's, or the controller's own.
_QUEUE_FULL = re.compile(r"Submit\w*Job|unable to accept job|Resource temporarily unavailable")


class QueueFull(SlurmError):
    """What was not sent is left as if nobody had asked for it."""

    accepted: Collection[Job] = ()


@dataclass(frozen=True)
class Queued:
    place: str  # SWEEP/INDEX
    slurm_id: str


def check_cluster(store: Store) -> None:
    path = str(store.root)
    if "%" in path or "\\" in path or not path.isprintable():
        raise BenchError(
            f"Slurm cannot write logs under {path!r}: it gives %, backslashes and line breaks a "
            "meaning of their own. Choose another --out."
        )
    for command in ("sbatch", "srun", "squeue"):
        if shutil.which(command) is None:
            raise BenchError(
                f"--cluster needs Slurm, and {command} is not on PATH. Run this on a login node, "
                "or use --jobs N on this machine."
            )


def queued_makers(states: JobStates, jobs: Sequence[Job], slurm: Slurm) -> dict[str, Queued]:
    """Earlier commands' jobs on this cluster that work on these jobs' backbones and phases."""
    wanted = {work_of(job.makes) for job in jobs if job.makes}
    return {
        entry.backbone: Queued(f"{sweep.folder.name}/{index}", entry.slurm_id)
        for sweep in states.sweeps
        if sweep.slurm == slurm
        for index, entry in enumerate(sweep.entries)
        if entry.kind in ("backbone", "phase") and entry.backbone and entry.slurm_id
        if work_of(entry.backbone) in wanted
        if states.state(sweep, index).name in ("running", "pending")
    }


def submit(
    jobs: Sequence[Job],
    states: JobStates,
    store: Store,
    profile: Profile,
    device: str,
    limit: int,
    more: bool = False,
) -> Sweep:
    """`limit` is the cluster's, on the elements of one array. With `more`, other jobs follow."""
    slurm = profile.slurm
    queued = queued_makers(states, jobs, slurm)
    jobs = [job for job in jobs if job.makes not in queued]
    sweep = Sweep.new(store, jobs, slurm)
    begun = {work_of(name): at for name, at in queued.items()}
    for job, entry in zip(jobs, sweep.entries, strict=True):
        # CnC's first phase waits for JTT's, whose network it will read.
        if at := begun.get(work_of(job.makes or "")) or queued.get(job.needs or ""):
            entry.after = at.place
    slurm_ids: dict[str | None, str] = {at.place: at.slurm_id for at in queued.values()}
    submission = _Submission(jobs, sweep, store, slurm, slurm_ids, _earlier(states, slurm))
    # Ctrl-C waits for the array in hand, which would otherwise be queued and never recorded.
    with interrupt.on_signals(signal.SIGINT, signal.SIGTERM), sweep.owned(), _environment(slurm):
        for job in jobs:
            for run in job.runs:
                store.clear_failure(run)
        if more:
            sweep.mark_as_instalment()
        try:
            submission.send_all(profile, device, limit)
        except QueueFull as full:
            full.accepted = {
                job for job, at in zip(jobs, sweep.entries, strict=True) if at.slurm_id
            }
            submission.withdraw_unsent()
            raise
        except SlurmError as error:
            submission.fail_unsent(Failure("failed", str(error), None))
            raise
        except interrupt.Interrupted:
            submission.fail_unsent(Failure("cancelled", "Stopped before it was submitted.", None))
            raise
    return sweep


def _earlier(states: JobStates, slurm: Slurm) -> dict[bool, set[str]]:
    """The arrays of instalments that are still queued, by whether they are of stage 2."""
    found: dict[bool, set[str]] = {True: set(), False: set()}
    for sweep in (own for own in states.sweeps if own.slurm == slurm and own.is_instalment()):
        for index, entry in enumerate(sweep.entries):
            if entry.slurm_id and states.state(sweep, index).is_active:
                found[entry.kind == "last-layer"].add(_array_id(entry.slurm_id))
    return found


@dataclass(frozen=True)
class _Submission:
    jobs: Sequence[Job]
    sweep: Sweep
    store: Store
    slurm: Slurm
    slurm_ids: dict[str | None, str]  # by SWEEP/INDEX; grows as jobs are sent
    earlier: dict[bool, set[str]]

    def send_all(self, profile: Profile, device: str, limit: int) -> None:
        jobs, training, stage2 = self.jobs, profile.training, profile.stage2
        training_limit = min(limit, training.array_size or limit)
        stage2_limit = min(limit, stage2.array_size or limit)
        backbones, networks, packs = (
            [index for index, job in enumerate(jobs) if job.kind == kind and not job.phase]
            for kind in ("backbone", "network", "last-layer")
        )
        waiting = self._by_parent(packs)
        # A frozen backbone has many jobs behind it, which get arrays of their own.
        alone = [index for index in backbones if len(waiting.get(self._place(index), [])) == 1]
        pack_of = {index: waiting.pop(self._place(index))[0] for index in alone}

        # These lead each array, so that element i of a stage-2 array waits for element i.
        size = min(training_limit, stage2_limit) if backbones else training_limit
        others = [index for index in backbones + networks if index not in pack_of]
        pieces = split_evenly(alone + others, size)
        paired = [[pack_of[index] for index in piece if index in pack_of] for piece in pieces]
        phased = self._phased(training_limit, in_stage2=False)
        for array in share_cap_with_phases(*phased, pieces, training.parallelism):
            self._send(array, training, device)
        pieces = [piece for own in waiting.values() for piece in split_evenly(own, stage2_limit)]
        pieces += filter(None, paired)
        phased = self._phased(stage2_limit, in_stage2=True)
        for array in share_cap_with_phases(*phased, pieces, stage2.parallelism):
            self._send(array, stage2, device if stage2.has_gpu else "cpu")

    def _phased(self, limit: int, in_stage2: bool) -> tuple[list[list[int]], list[list[int]]]:
        """The arrays of one stage's first phases, and those of the trials that wait for one."""
        own = [i for i, job in enumerate(self.jobs) if job.phase and job.in_stage2 == in_stage2]
        phases = self._by_parent([index for index in own if self.jobs[index].makes])
        return (
            [piece for alike in phases.values() for piece in split_evenly(alike, limit)],
            split_evenly([index for index in own if not self.jobs[index].makes], limit),
        )

    def _by_parent(self, indices: Sequence[int]) -> dict[str | None, list[int]]:
        found: dict[str | None, list[int]] = {}
        for index in indices:
            found.setdefault(self.sweep.entries[index].after, []).append(index)
        return found

    def _place(self, index: int) -> str:
        return f"{self.sweep.folder.name}/{index}"

    def fail_unsent(self, failure: Failure) -> None:
        for index, (job, entry) in enumerate(zip(self.jobs, self.sweep.entries, strict=True)):
            if entry.slurm_id is None:
                self.sweep.end(index, failure)
                record_failure(self.store, job.runs, failure)

    def withdraw_unsent(self) -> None:
        self.sweep.mark_as_instalment()
        for index, entry in enumerate(self.sweep.entries):
            if entry.slurm_id is None:
                entry.runs, entry.after = [], None
                self.sweep.end(index, None)
        self.sweep.save()
        if not any(entry.slurm_id for entry in self.sweep.entries):
            shutil.rmtree(self.sweep.folder, ignore_errors=True)

    def _send(self, array: JobArray, resources: Resources, device: str) -> None:
        from submitit import SlurmExecutor
        from submitit.core.utils import FailedJobError, FailedSubmissionError

        from bench.execution.cluster.node import NodeJob

        interrupt.check()
        sweep = self.sweep
        executor = SlurmExecutor(sweep.folder, max_num_timeout=resources.max_timeouts)
        executor.update_parameters(
            job_name=sweep.job_name,
            array_parallelism=array.parallelism,
            dependency=self._dependency(array, array.jobs) or None,
            **_parameters(resources, sweep.stamp),
        )
        root, folder, code = str(self.store.root), str(sweep.folder), adopted.packed()
        work = [
            NodeJob(
                root,
                folder,
                i,
                self.jobs[i].to_json(),
                device,
                resources.has_gpu,
                code,
                resources.local_disk,
            )
            for i in array.jobs
        ]
        try:
            with interrupt.shielding_children(signal.SIGINT, signal.SIGTERM):
                sent = executor.submit_array(work)
        except (FailedJobError, FailedSubmissionError) as error:
            reason = "; ".join(line.strip() for line in str(error).splitlines() if line.strip())
            if _QUEUE_FULL.search(reason):
                raise QueueFull(reason) from None
            raise SlurmError(
                f"Slurm refused jobs with {resources}: {reason.rstrip('.')}. Correct the profile "
                "and repeat the command; jobs that it accepted stay queued."
            ) from None
        for index, slurm_job in zip(array.jobs, sent, strict=True):
            sweep.entries[index].slurm_id = self.slurm_ids[self._place(index)] = slurm_job.job_id
        sweep.save()
        self._pin_dependencies(array)

    def _pin_dependencies(self, array: JobArray) -> None:
        """Makes each element wait for its own parent's job, in place of a whole array.

        Slurm looks at `aftercorr` only for the next few elements. By a later one's turn it may
        have forgotten the backbone's job, and then cancels it if any other backbone failed.
        """
        if len(set(map(self._parent, array.jobs))) > 1:
            for index in array.jobs:
                with suppress(SlurmError):  # it has started, or this site forbids updates
                    job_id = self.sweep.entries[index].slurm_id or ""
                    self.slurm.set_dependency(job_id, self._dependency(array, [index]))

    def _parent(self, index: int) -> str | None:
        return self.slurm_ids.get(self.sweep.entries[index].after)

    def _dependency(self, array: JobArray, elements: Sequence[int]) -> str:
        parts = []
        parents = sorted(set(filter(None, map(self._parent, elements))))
        if len(parents) == 1:
            parts.append(f"afterok:{parents[0]}")
        elif parents:
            # Trials do not line up with their phases. One whose phase failed ends as it starts.
            kind = "afterany" if self.jobs[elements[0]].phase else "aftercorr"
            parts.append(f"{kind}:{':'.join(dict.fromkeys(map(_array_id, parents)))}")
        behind = [_array_id(self.sweep.entries[own.jobs[0]].slurm_id or "") for own in array.behind]
        if behind := behind + sorted(self.earlier[self.jobs[elements[0]].in_stage2]):
            parts.append(f"afterany:{':'.join(behind)}")
        return ",".join(parts)


def _array_id(job_id: str) -> str:
    return job_id.partition("_")[0]


def _parameters(resources: Resources, stamp: str) -> dict[str, Any]:
    """For submitit, which quotes every value. Only `setup` is shell."""
    options = {name: value for name, value in resources.options.items() if value is not False}
    # The job handles USR2 alone, whichever signal the user's shell or `setup` tells submitit of.
    options["signal"] = f"USR2@{resources.signal_seconds}"
    threads = f"export OMP_NUM_THREADS={resources.cpus}"
    return resources.model_dump(include={"partition", "account", "qos", "constraint", "gres"}) | {
        "gpus_per_node": resources.gpus or None,
        "cpus_per_task": resources.cpus,
        "ntasks_per_node": 1,
        "mem": resources.memory,
        "time": resources.time,
        "setup": [stamp, threads, *resources.setup, "unset SUBMITIT_PREEMPT_SIGNAL"],
        "srun_args": [f"--cpus-per-task={resources.cpus}"],  # Slurm 22.05 does not pass it on
        "stderr_to_stdout": True,
        "wckey": None,
        "additional_parameters": {"kill-on-invalid-dep": "yes", "requeue": True, **options},
    }


@contextmanager
def _environment(slurm: Slurm) -> Iterator[None]:
    """From inside an allocation, its settings would reach the new jobs and override the profile."""
    from submitit.helpers import clean_env

    variables = slurm.variables()
    with clean_env():
        os.environ.update(variables)
        yield
