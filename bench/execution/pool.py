"""Worker processes that keep their data loaded between jobs, and never outlive their parent."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Self

from bench.execution.perform import perform, record_failure
from bench.own_code import adopted
from bench.plan.graph import Job
from bench.store.results import Failure, Store
from bench.support import interrupt, progress
from bench.support.device_names import share_devices

_POLL_SECONDS = 0.2
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class _Process:
    def __init__(self, store: Store, device: str, threads: int) -> None:
        self.device = device
        self.connection, theirs = Pipe()
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(threads))
        environment["PYTHONPATH"] = os.pathsep.join(sys.path)
        arguments = [str(theirs.fileno()), str(store.root), device]
        # Ctrl-C is the parent's to handle, even while the worker is still importing.
        with interrupt.shielding_children(signal.SIGINT), theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "bench.execution.pool", *arguments],
                stdin=subprocess.PIPE,
                stdout=2,  # standard output is for results
                pass_fds=[theirs.fileno()],
                env=environment,
            )

    def close(self) -> int:
        """The exit code."""
        self.connection.close()
        self.process.communicate()  # closes its standard input, which ends it
        return self.process.returncode


class Pool:
    def __init__(self, store: Store, device: str, size: int) -> None:
        import torch

        self._store, self._own_code = store, adopted.packed()
        self._threads = max(1, torch.get_num_threads() // size)
        self._unused = share_devices(device, torch.cuda.device_count(), size)[::-1]
        self._idle: list[_Process] = []
        self._busy: dict[_Process, tuple[int, Job]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        """Workers in mid-job save their state first."""
        for process in self._busy:
            process.process.terminate()
        for process in self._busy:
            with suppress(EOFError, OSError):
                while process.connection.recv()[0] in ("note", "warn"):
                    pass
        for process in (*self._idle, *self._busy):
            process.close()

    def has_room(self) -> bool:
        return bool(self._idle or self._unused)

    def is_idle(self) -> bool:
        return not self._busy

    def start(self, index: int, job: Job) -> None:
        if self._idle:
            process = self._idle.pop()
        else:
            process = _Process(self._store, self._unused.pop(), self._threads)
        self._busy[process] = (index, job)
        with suppress(ConnectionError):  # `collect` reports a worker that has died
            process.connection.send((job.to_json(), self._own_code))

    def collect(self) -> Iterator[tuple[int, Failure | None]]:
        """The jobs that end within a moment."""
        ready = wait([process.connection for process in self._busy], _POLL_SECONDS)
        for process in [process for process in self._busy if process.connection in ready]:
            try:
                kind, content = process.connection.recv()
            except (EOFError, ConnectionError):
                yield self._bury(process)
                continue
            if kind in ("note", "warn"):
                (progress.note if kind == "note" else progress.warn)(content)
                continue
            index, _ = self._busy.pop(process)
            self._idle.append(process)
            if kind == "raised":
                raise content
            yield index, content

    def _bury(self, process: _Process) -> tuple[int, Failure]:
        index, job = self._busy.pop(process)
        self._unused.append(process.device)
        code = process.close()
        interrupt.check()  # a signal to the whole group kills a worker that is still starting
        how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
        message = f"Its worker process {how}. If memory ran out, lower --jobs."
        failure = Failure("failed", message, None)
        record_failure(self._store, job.runs, failure)
        return index, failure


def _serve(connection: Connection, store: Store, device: str) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    progress.relay_to(lambda kind, message: connection.send((kind, message)))
    from bench.plan.workspace import Workspace

    workspace = Workspace(store)
    with interrupt.on_signals(signal.SIGTERM), suppress(EOFError, ConnectionError):
        while True:
            content, own_code = connection.recv()
            job = Job.from_json(content)
            try:
                connection.send(("ended", perform(job, workspace, device, own_code=own_code)))
            except (interrupt.Interrupted, OSError) as error:
                connection.send(("raised", error))


def _exit_with_parent() -> None:
    os.read(0, 1)  # nothing is ever written: this returns when the parent's end closes
    os._exit(0)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])), Store(Path(sys.argv[2])), sys.argv[3])
