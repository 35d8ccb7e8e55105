"""Slurm's own commands. Nothing here needs job accounting."""

import os
import re
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from bench.errors import BenchError

_TIMEOUT_SECONDS = 120


class SlurmError(BenchError):
    """Slurm is missing, does not answer, or refuses."""


@dataclass(frozen=True)
class Listed:
    """A job that the controller still remembers: for some minutes after it ends."""

    name: str
    state: str
    reason: str
    nodes: str


@dataclass(frozen=True)
class Slurm:
    conf: str | None = None  # default the environment's

    @classmethod
    def current(cls) -> Self:
        conf = os.environ.get("SLURM_CONF")
        return cls(str(Path(conf).absolute()) if conf else None)

    def jobs(self, names: Iterable[str]) -> dict[str, Listed]:
        """By job id, with an array's elements one by one."""
        options = ["--noheader", "--array", "--all", "--states=all", "--format=%i|%j|%T|%N|%r"]
        output = self._call("squeue", *options, f"--name={','.join(names)}")
        rows = (line.strip().split("|", 4) for line in output.splitlines() if "|" in line)
        return {job: Listed(name, state, why, nodes) for job, name, state, nodes, why in rows}

    def cancel(self, name: str) -> None:
        self._call("scancel", f"--name={name}")

    def set_dependency(self, job_id: str, dependency: str) -> None:
        self._call("scontrol", "update", f"JobId={job_id}", f"Dependency={dependency}")

    def array_limit(self) -> int:
        """The most elements that one array may have."""
        config = self._call("scontrol", "show", "config")
        limits = re.findall(r"(?:^MaxArraySize\s*=\s*|\bmax_array_tasks=)(\d+)", config, re.M)
        return max(1, min(map(int, limits), default=1001))

    def _call(self, *command: str) -> str:
        # Users' default filters would hide jobs.
        hidden = ("SQUEUE_", "SCANCEL_")
        environment = {
            key: value for key, value in os.environ.items() if not key.startswith(hidden)
        }
        if self.conf is not None:
            if not os.access(self.conf, os.R_OK):  # Slurm would look for it for a minute
                raise SlurmError(f"Slurm's configuration {self.conf} cannot be read.")
            environment["SLURM_CONF"] = self.conf
        try:
            done = subprocess.run(
                command,
                env=environment,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_TIMEOUT_SECONDS,
            )
        except FileNotFoundError:
            raise SlurmError(f"Slurm's {command[0]} is not on PATH.") from None
        except subprocess.TimeoutExpired:
            raise SlurmError(f"{command[0]} gave no answer in {_TIMEOUT_SECONDS} s.") from None
        if done.returncode:
            reason = done.stderr.strip().rpartition("\n")[2].rstrip(".")
            raise SlurmError(f"{command[0]} failed: {reason}.")
        return done.stdout
