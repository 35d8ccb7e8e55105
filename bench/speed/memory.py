"""Peak memory of a run. A peak cannot be reset, so each is taken in a process of its own."""

import json
import re
import resource
import subprocess
import sys
import time
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import torch

from bench.errors import BenchError


@dataclass(frozen=True)
class Footprint:
    """Sizes are in bytes. On a GPU they are of its memory, and otherwise of resident memory."""

    features: int
    before: int  # the peak after importing torch
    peak: int
    seconds_a_step: float


def footprint(name: str, scale: float, device: torch.device, method: str = "gsr") -> Footprint:
    command = [sys.executable, "-m", __name__, name, str(scale), str(device), method]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        reason = done.stderr.strip().rpartition("\n")[2] or "it was killed, perhaps for memory"
        raise BenchError(f"The memory run for {name} failed: {reason}. Try a smaller --scale.")
    return Footprint(**json.loads(done.stdout.splitlines()[-1]))


def _peak(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "linux":
        # There, getrusage would report the parent's peak if it is higher.
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(name: str, scale: float, device: torch.device, method: str) -> Footprint:
    before = 0 if device.type == "cuda" else _peak(device)
    from bench.speed.cmr import as_task, fit_cmr  # Our own imports count against us.
    from bench.speed.workloads import make_workload

    work = make_workload(name, scale, device)
    features, steps = work.feature_bytes, work.settings.steps
    run = partial(fit_cmr, as_task(work, device)) if method == "cmr" else work.run
    del work  # A task has its own copy of validation.
    started = time.perf_counter()
    run()
    return Footprint(features, before, _peak(device), (time.perf_counter() - started) / steps)


if __name__ == "__main__":
    size, factor, where, which = sys.argv[1:]
    print(json.dumps(asdict(_measure(size, float(factor), torch.device(where), which))))
