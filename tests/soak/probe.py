"""The soak's dataset. Each process that loads it reports its work, and waits for leave to go on."""

import hashlib
import os
import time
from contextlib import contextmanager
from functools import cache
from multiprocessing.connection import Client

from torch.optim.optimizer import register_optimizer_step_post_hook

from bench.cli import app
from bench.execution import perform, pipeline
from bench.support import interrupt, progress
from tests.helpers.paced import Paced
from tests.soak.watch import AWAIT_STOP, SOCKET_VARIABLE, Event


class Soaked(Paced):
    name = "soaked"

    def load(self):
        _instrument()
        return super().load()


@cache
def _instrument():
    connection = Client(os.environ[SOCKET_VARIABLE])

    def report(kind, name=""):
        event = Event(kind, name, os.getpid(), os.getppid(), _slurm_job(), interrupt.requested())
        try:
            connection.send(event)
            answer = connection.recv() if event.is_held else None
        except (EOFError, OSError):
            os._exit(1)  # the soak has ended
        if answer == AWAIT_STOP:
            while not interrupt.requested() and not connection.poll():
                time.sleep(0.02)
            report("signalled")

    def after_step(optimizer, *_):
        weights = [part for group in optimizer.param_groups for part in group["params"]]
        content = b"".join(part.detach().numpy().tobytes() for part in weights)
        report("step", hashlib.sha256(content).hexdigest()[:16])

    def around_renaming(rename):
        def reporting(source, target):
            report("write", str(target))
            rename(source, target)
            report("wrote", str(target))

        return reporting

    def fit(runs, *rest, fit=pipeline.fit):
        report("fit", (tuple(run.name for run in runs), len(runs[0].batch or runs)))
        return fit(runs, *rest)

    @contextmanager
    def track(description, *rest, track=progress.track):
        def reporting(*amount):
            report("gsr")
            advance(*amount)

        with track(description, *rest) as advance:
            yield reporting if description == "GSR" else advance

    def is_disk_full(error, is_disk_full=perform.is_disk_full):
        if full := is_disk_full(error):
            report("full")
        return full

    register_optimizer_step_post_hook(after_step)
    # Every file and cache entry is written under another name, and then renamed.
    os.replace, os.rename = around_renaming(os.replace), around_renaming(os.rename)
    pipeline.fit, progress.track = fit, track
    perform.is_disk_full = app.is_disk_full = is_disk_full


def _slurm_job():
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        return "{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}".format_map(os.environ)
    return os.environ.get("SLURM_JOB_ID")
