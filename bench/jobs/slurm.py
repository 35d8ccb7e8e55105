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
# Users' defaults would hide jobs, or send a command to another cluster than sbatch went to.
_HIDDEN = ("SLURM_", "SQUEUE_", "SCANCEL_", "SCONTROL_")
_LOGIN = ("SLURM_JWT", "SLURM_SACK_SOCKET")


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
    """Names a controller, so that every command reaches the same one from any shell."""

    conf: str | None = None  # SLURM_CONF
    conf_server: str | None = None  # SLURM_CONF_SERVER, where there is no such file
    cluster: str | None = None  # --clusters

    @classmethod
    def current(cls, cluster: str | None = None) -> Self:
        conf = os.environ.get("SLURM_CONF")
        server = os.environ.get("SLURM_CONF_SERVER") or None
        return cls(str(Path(conf).absolute()) if conf else None, server, cluster)

    def variables(self) -> dict[str, str]:
        """The only SLURM_* variables that its commands may see."""
        own = {"SLURM_CONF": self.conf, "SLURM_CONF_SERVER": self.conf_server}
        own |= {name: os.environ.get(name) for name in _LOGIN}
        return {name: value for name, value in own.items() if value}

    def jobs(self, names: Iterable[str]) -> dict[str, Listed]:
        """By job id, with an array's elements one by one."""
        options = ["--noheader", "--array", "--all", "--states=all", "--format=%i|%j|%T|%N|%r"]
        output = self._call("squeue", *options, f"--name={','.join(names)}")
        rows = (line.strip().split("|", 4) for line in output.splitlines() if "|" in line)
        return {job: Listed(name, state, why, nodes) for job, name, state, nodes, why in rows}

    def has_own_jobs(self) -> bool:
        listed = self._call(
            "squeue", "--noheader", "--all", f"--user={os.getuid()}", "--format=%i|"
        )
        return "|" in listed

    def cancel(self, name: str) -> None:
        self._call("scancel", f"--name={name}")

    def requeue(self, job_id: str) -> None:
        self._call("scontrol", "requeue", job_id)

    def set_dependency(self, job_id: str, dependency: str) -> None:
        self._call("scontrol", "update", f"JobId={job_id}", f"Dependency={dependency}")

    def array_limit(self) -> int:
        """The most elements that one array may have."""
        config = self._call("scontrol", "show", "config")
        limits = re.findall(r"(?:^MaxArraySize\s*=\s*|\bmax_array_tasks=)(\d+)", config, re.M)
        return max(1, min(map(int, limits), default=1001))

    def _call(self, program: str, *arguments: str) -> str:
        if self.conf and not os.access(self.conf, os.R_OK):  # Slurm would look for it for a minute
            raise SlurmError(f"Slurm's configuration {self.conf} cannot be read.")
        command = [program, *([f"--clusters={self.cluster}"] if self.cluster else []), *arguments]
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_HIDDEN)}
        try:
            done = subprocess.run(
                command,
                env=environment | self.variables(),
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_TIMEOUT_SECONDS,
            )
        except FileNotFoundError:
            raise SlurmError(f"Slurm's {program} is not on PATH.") from None
        except subprocess.TimeoutExpired:
            raise SlurmError(f"{program} gave no answer in {_TIMEOUT_SECONDS} s.") from None
        if done.returncode:
            reason = done.stderr.strip().rpartition("\n")[2].rstrip(".")
            raise SlurmError(f"{program} failed: {reason}.")
        return done.stdout
