"""Cluster profiles: what to ask Slurm for, for training and for stage 2."""

import os
import re
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from bench.errors import BenchError, unknown
from bench.jobs.slurm import Slurm
from bench.params import Params
from bench.plan.grid_file import read_toml
from bench.support import progress

_STAGES = ("training", "stage2")
_SHORT_MINUTES = 10
# Slurm's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S.
_TIME = re.compile(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})")
# The sweep depends on these, or has a key of its own for them.
_RESERVED_OPTIONS = (
    "account array constraint cpus-per-task dependency error gpus-per-node gres job-name "
    "kill-on-invalid-dep mem no-requeue nodes ntasks ntasks-per-node open-mode output partition "
    "qos requeue signal time wait wrap"
)
# With these, sbatch does not answer with a job's id in the form that submitit reads.
_SILENCING_OPTIONS = ("parsable", "quiet", "test-only")
_CLUSTER_OPTIONS = ("clusters", "cluster")  # sbatch takes both


def _one_line(text: str) -> str:
    # A line break would end the #SBATCH comment, and sbatch reads a backslash as an escape.
    if not text or not text.isprintable() or "\\" in text:
        raise ValueError("give one line of text, without backslashes")
    return text


Text = Annotated[str, AfterValidator(_one_line)]


class Resources(Params):
    partition: Text | None = None
    account: Text | None = None
    qos: Text | None = None
    constraint: Text | None = None
    gpus: int = Field(0, ge=0)
    gres: Text | None = None
    cpus: int = Field(1, ge=1)
    memory: str | None = None
    time: int = Field(60, ge=1, description="in minutes")
    signal_seconds: int = Field(120, ge=1, le=65535)
    max_timeouts: int = Field(20, ge=0)
    parallelism: int = Field(64, ge=1)
    array_size: int | None = Field(None, ge=1)
    local_disk: Text | None = None
    setup: tuple[str, ...] = ()
    options: dict[str, bool | int | Text] = Field(default_factory=dict)

    @field_validator("memory", mode="before")
    @classmethod
    def _has_unit(cls, value: Any) -> Any:
        if value is not None and not re.fullmatch(r"[0-9]+[MGT]B?", str(value)):
            raise ValueError('give a whole number and a unit, as in "32G" or "500M"')
        return value

    @field_validator("time", mode="before")
    @classmethod
    def _as_minutes(cls, value: Any) -> int:
        if type(value) not in (int, str) or not (match := _TIME.fullmatch(str(value))):
            raise ValueError('give minutes, or a time in quotes, as in "12:00:00" or "2-00:00"')
        parts = [int(part) for part in match[2].split(":")]
        if match[1] is None and len(parts) < 3:
            parts.insert(0, 0)
        hours, minutes, seconds = [*parts, 0, 0][:3]
        return (int(match[1] or 0) * 24 + hours) * 60 + minutes + -(-seconds // 60)

    @field_validator("options")
    @classmethod
    def _plain_names(cls, options: dict[str, Any]) -> dict[str, Any]:
        for name in options:
            if not re.fullmatch(r"[a-z][a-z0-9-]+", name):
                raise ValueError(f"write {name!r} as sbatch's long name, as in mail-type")
            if name in _RESERVED_OPTIONS.split():
                raise ValueError(f"the sweep sets {name} itself, or from another key; drop it")
            if name in _SILENCING_OPTIONS:
                raise ValueError(f"{name} would hide the jobs' ids from the sweep; drop it")
        named = [str(options[name]) for name in _CLUSTER_OPTIONS if options.get(name, False)]
        if named[1:] or any("," in own or own.lower() in ("all", "true") for own in named):
            raise ValueError(
                "name one cluster in clusters: sbatch would choose anew for each array, and a "
                "job cannot wait for one on another cluster"
            )
        return options

    @model_validator(mode="after")
    def _leaves_time_to_work(self) -> Self:
        # Slurm may send the signal up to a minute early.
        if self.time * 60 <= self.signal_seconds + 60:
            raise ValueError(
                f"a job of {self.time} min would be stopped as it starts, since it is told to "
                f"save up to {self.signal_seconds + 60} s before its end. Raise time, or lower "
                "signal_seconds"
            )
        return self

    @property
    def cluster(self) -> str | None:
        return next((str(own) for key in _CLUSTER_OPTIONS if (own := self.options.get(key))), None)

    @property
    def has_gpu(self) -> bool:
        asked = [self.gres or "", *self.options]
        return self.gpus > 0 or any(text.startswith("gpu") or ",gpu" in text for text in asked)

    def __str__(self) -> str:
        shown = {"partition", "account", "qos", "constraint", "gpus", "gres", "cpus", "memory"}
        values: dict[str, Any] = {"cluster": self.cluster} if self.cluster else {}
        values |= self.model_dump(include=shown, exclude_none=True)
        values |= {"time": f"{self.time} min", "parallelism": self.parallelism}
        return ", ".join(f"{key} {value}" for key, value in values.items())


@dataclass(frozen=True)
class Profile:
    training: Resources
    stage2: Resources

    @property
    def slurm(self) -> Slurm:
        return Slurm.current(self.training.cluster)


def load_profile(name: str) -> Profile:
    """A packaged profile by its name, or the user's own by its path."""
    path = _find(name)
    content = read_toml(path)
    try:
        own = {stage: content.pop(stage, {}) for stage in _STAGES}
        for key in content.keys() - Resources.model_fields.keys():
            raise unknown("key", key, (*Resources.model_fields, *_STAGES))
        for stage in _STAGES:
            if not isinstance(own[stage], dict):
                raise BenchError(f"`{stage}` must be a table: write [{stage}] above its keys.")
        profile = Profile(*(Resources.parse(content | own[stage], stage) for stage in _STAGES))
        if profile.training.cluster != profile.stage2.cluster:
            raise BenchError(
                "training and stage2 name different clusters, and a job cannot wait for one on "
                "another. Give both the same options.clusters; a table's options replace those "
                "above it."
            )
    except BenchError as error:
        raise BenchError(f"{path}: {error}") from None
    if min(profile.training.time, profile.stage2.time) <= _SHORT_MINUTES:
        progress.warn(
            f"{path}: with a time of {_SHORT_MINUTES} minutes or less, every preemption counts "
            "as one of the job's max_timeouts."
        )
    for variable in ("SLURM_CLUSTERS", "SBATCH_CLUSTERS"):
        if os.environ.get(variable) and profile.training.cluster is None:
            progress.warn(f"{variable} is ignored. A profile's options.clusters chooses a cluster.")
    return profile


def _find(name: str) -> Path:
    packaged = {
        file.name.removesuffix(".toml"): Path(str(file))
        for file in files("bench.slurm").iterdir()
        if file.name.endswith(".toml")
    }
    if name in packaged:
        return packaged[name]
    if name.endswith(".toml") or Path(name).expanduser().is_file():
        return Path(name)
    raise BenchError(f"{unknown('cluster profile', name, packaged)} Or give a .toml file.")
